# Runs the manual's lines in order, and then the file that it is given. make.py calls it in a
# folder that has the tables.
packages <- c("lavaan", "mirt", "psych", "GPArotation", "semTools", "jsonlite")
suppressPackageStartupMessages(for (name in c("lavaan", "mirt")) library(name, character.only = TRUE))

for (path in list.files(pattern = "csv$")) assign(sub(".csv", "", path, fixed = TRUE), read.csv(path))
gender <- factor(gender$gender)
request <- jsonlite::read_json("request.json", simplifyVector = TRUE)
model <- request$model

describe <- function(value) {
  if (inherits(value, "lavaan")) {
    return(list(
      measures = as.list(fitMeasures(value)),
      estimates = describe(parameterEstimates(value)),
      standardised = describe(standardizedSolution(value))
    ))
  }
  if (isS4(value)) {  # one of mirt's fits
    found <- coef(value, simplify = TRUE)
    groups <- if (inherits(value, "MultipleGroupClass")) found else list(found)
    return(list(
      log_likelihood = extract.mirt(value, "logLik"),
      n_parameters = extract.mirt(value, "nest"),
      groups = unname(lapply(groups, function(own) lapply(own, describe)))
    ))
  }
  if (is.matrix(value) || is.data.frame(value)) {
    value <- as.data.frame(unclass(value), optional = !is.null(colnames(value)))
    # Of a line for each person, a spread of 40 is enough.
    if (nrow(value) > 200) value <- value[seq(1, nrow(value), by = nrow(value) %/% 40), ]
    return(as.list(value[setdiff(names(value), c("z", "pvalue", "block", "label"))]))
  }
  if (is.null(names(value))) unclass(value) else lapply(as.list(unclass(value)), describe)
}

values <- list(versions = sapply(packages, function(x) format(packageVersion(x)), simplify = FALSE))
for (code in request$lines) {
  set.seed(0)
  invisible(capture.output(value <- eval(parse(text = code))))
  values[[code]] <- describe(value)
}
set.seed(0)
values <- c(values, lapply(source(commandArgs(TRUE))$value, describe))
jsonlite::write_json(values, "values.json", auto_unbox = TRUE, digits = I(8), na = "null")

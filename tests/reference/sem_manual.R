# Runs the lines of the table in docs/sem.md, in order. sem_manual.py makes their tables.
suppressPackageStartupMessages(library(lavaan))

for (path in list.files(pattern = "csv$")) assign(sub(".csv", "", path, fixed = TRUE), read.csv(path))
request <- jsonlite::read_json("request.json", simplifyVector = TRUE)
invisible(list2env(request$models, globalenv()))

measures <- c("chisq", "df", "cfi", "rmsea", "chisq.scaled", "cfi.robust", "rmsea.robust")
describe <- function(value) {
  if (inherits(value, "lavaan")) {
    found <- fitMeasures(value)
    return(list(
      estimates = describe(parameterEstimates(value)[c("lhs", "op", "rhs", "est", "se", if (lavInspect(value, "ngroups") > 1) "group")]),
      measures = as.list(found[intersect(measures, names(found))])
    ))
  }
  if (is.matrix(value)) value <- head(as.data.frame(unclass(value)), 20)
  value <- as.list(unclass(value))
  value[setdiff(names(value), c("z", "label", "block", "std.lv", "sepc.lv", "sepc.all", "sepc.nox"))]
}

values <- list()
for (code in request$lines) {
  set.seed(0)
  values[[code]] <- describe(eval(parse(text = code)))
}
jsonlite::write_json(values, "sem_manual.json", auto_unbox = TRUE, digits = I(7), na = "null")

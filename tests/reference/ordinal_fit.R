# Fits the jobs of ordinal_fit.py by WLSMV. Under the theta parametrisation every residual variance
# is held at 1, as a probit's is, so the later groups' are not freed by invariance.
suppressPackageStartupMessages(library(lavaan))

measures <- c("chisq.scaled", "df", "rmsea.scaled", "cfi.scaled", "rmsea.robust", "cfi.robust", "srmr")
jobs <- jsonlite::read_json("request.json")
values <- lapply(jobs, function(job) {
  table <- read.csv(paste0(job$table, ".csv"))
  items <- grep("^[uvabAC][0-9]$", lavNames(lavaanify(job$syntax)), value = TRUE)
  syntax <- job$syntax
  if (!is.null(job$groups)) syntax <- c(syntax, sprintf("%s ~~ c(1, 1)*%s; %s ~ c(0, 0)*1", items, items, items))
  fit <- suppressWarnings(sem(
    syntax, table, ordered = items, parameterization = "theta", group = job$groups,
    group.equal = if (is.null(job$groups)) "" else c("loadings", "thresholds", "intercepts")
  ))
  found <- as.list(fitMeasures(fit)[measures])
  if (job$table == "waves") {
    solution <- standardizedSolution(fit)
    found$solution <- as.list(solution[solution$op %in% c("=~", "~~") & solution$lhs != solution$rhs, 1:5])
  }
  found
})
jsonlite::write_json(values, "ordinal_fit.json", auto_unbox = TRUE, digits = I(5), na = "null")

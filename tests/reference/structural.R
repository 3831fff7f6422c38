# Fits the jobs of structural.py. The tables are lavaan's: Holzinger and Swineford's (1939) pupils,
# Bollen's (1989) countries, and two that its authors simulated.
suppressPackageStartupMessages(library(lavaan))

rounded <- function(table) data.frame(lapply(table, function(x) if (is.numeric(x)) round(x, 4) else x))
tables <- lapply(list(
  pupils = HolzingerSwineford1939[c("sex", "ageyr", "school", paste0("x", 1:9))],
  democracy = PoliticalDemocracy,
  growth = Demo.growth,
  clustered = Demo.twolevel[Demo.twolevel$cluster <= 40, c(paste0("y", 1:6), "x1", "w1", "cluster")]
), rounded)
values <- setNames(lapply(tables, as.list), paste("table", names(tables)))
tables$pupils$w <- 1 + seq_len(nrow(tables$pupils)) %% 4
tables$gappy <- tables$pupils
for (j in 1:9) tables$gappy[(seq_len(301) + 3 * j) %% 11 == 0, paste0("x", j)] <- NA
wheaton <- as.matrix(read.csv("wheaton.csv"))
rownames(wheaton) <- colnames(wheaton)

measures <- c(
  "chisq", "df", "pvalue", "cfi", "tli", "rmsea", "rmsea.ci.lower", "rmsea.ci.upper", "srmr",
  "logl", "aic", "bic", "chisq.scaled", "chisq.scaling.factor", "rmsea.robust", "cfi.robust"
)
jobs <- jsonlite::read_json("request.json")
for (name in names(jobs)) {
  job <- jobs[[name]]
  input <- if (job$table == "wheaton") "sample.cov=wheaton, sample.nobs=932" else "data=tables[[job$table]]"
  call <- if (job$in_r == "growth") "growth(job$syntax, %s%s)" else "sem(job$syntax, %s%s)"
  further <- if (job$in_r %in% c("", "growth")) "" else paste(",", job$in_r)
  fit <- suppressWarnings(eval(parse(text = sprintf(call, input, further))))
  estimates <- parameterEstimates(fit, standardized = TRUE)
  found <- fitMeasures(fit)
  values[[name]] <- list(
    estimates = as.list(estimates[intersect(c("lhs", "op", "rhs", "group", "est", "se", "std.all"), names(estimates))]),
    measures = as.list(found[intersect(measures, names(found))]),
    r_squared = if (lavInspect(fit, "ngroups") == 1) as.list(lavInspect(fit, "rsquare"))
  )
  if (job$indices) {
    indices <- modindices(fit)
    values[[name]]$indices <- as.list(indices[intersect(c("lhs", "op", "rhs", "group", "mi", "epc"), names(indices))])
  }
}
jsonlite::write_json(values, "structural.json", auto_unbox = TRUE, digits = I(8), na = "null", null = "null")

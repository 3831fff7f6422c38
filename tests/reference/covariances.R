# Fits to covariance matrices, by lavaan, factanal and psych.
suppressMessages(library(lavaan))
scores <- read.csv("scores.csv")
tests <- scores[paste0("x", 1:9)]
model <- "spatial =~ x1 + x2 + x3; verbal =~ x4 + x5 + x6; speed =~ x7 + x8 + x9"
measures <- c("chisq", "df", "rmsea", "cfi", "tli", "srmr", "logl")
figures <- function(fit) {
  lines <- parameterEstimates(fit)
  lines <- lines[lines$op == "=~", ]
  list(estimate = lines$est, error = lines$se, fit = as.numeric(fitMeasures(fit, measures)))
}
schools <- split(tests, scores$school)
by_school <- function(...) {
  cfa(model, sample.cov = lapply(schools, cov), sample.nobs = sapply(schools, nrow), std.lv = TRUE, ...)
}
rounded <- round(cor(tests), 2)
explored <- efa(sample.cov = rounded, sample.nobs = 301, nfactors = 3)[[1]]
jsonlite::write_json(list(
  cfa = figures(cfa(model, sample.cov = cov(tests), sample.nobs = 301, std.lv = TRUE)),
  unscaled = figures(cfa(
    model, sample.cov = cov(tests), sample.nobs = 301, std.lv = TRUE, sample.cov.rescale = FALSE
  )),
  metric = figures(by_school(group.equal = "loadings")),
  scalar = figures(by_school(
    sample.mean = lapply(schools, colMeans), group.equal = c("loadings", "intercepts")
  )),
  efa = as.numeric(fitMeasures(explored, measures)),
  factanal = as.numeric(factanal(covmat = rounded, n.obs = 301, factors = 3)$uniquenesses),
  psych = as.numeric(psych::fa(rounded, 3, 301, rotate = "none", fm = "ml")$communality),
  kmo = psych::KMO(rounded)$MSA,
  bartlett = psych::cortest.bartlett(rounded, 301)$chisq
), "covariances.json", digits = 6, auto_unbox = TRUE)

# Likelihood ratios by lavaan and mirt, and reliability by semTools.
suppressMessages({library(lavaan); library(mirt)})
scores <- read.csv("scores.csv")
gappy <- read.csv("gappy.csv")
binary <- read.csv("binary.csv")
model <- "spatial =~ x1 + x2 + x3; verbal =~ x4 + x5 + x6; speed =~ x7 + x8 + x9"
wider <- paste(model, "; spatial =~ x9 + x7")
ratio <- function(first, second, ...) {
  found <- lavTestLRT(sem(first, ...), sem(second, ...))
  as.numeric(found[2, c("Chisq diff", "Df diff", "Pr(>Chisq)")])
}
items <- function(first, second) {
  found <- anova(first, second)
  list(test = as.numeric(found[2, c("X2", "df", "p")]), aic = found$AIC, bic = found$BIC)
}
reliability <- function(fit) {
  each <- function(f, ...) as.matrix(as.data.frame(as.list(f(fit, ...)))[c("spatial", "verbal", "speed")])
  list(
    omega = each(semTools::compRelSEM),
    alpha = each(semTools::compRelSEM, tau.eq = TRUE),
    ave = each(semTools::AVE)
  )
}
fitted <- function(type) mirt(binary, 1, type, verbose = FALSE, TOL = 1e-7)
jsonlite::write_json(list(
  plain = ratio(model, wider, scores),
  robust = ratio(model, wider, scores, estimator = "MLR"),
  gappy = ratio(model, wider, gappy, estimator = "MLR", missing = "ml"),
  clustered = ratio(model, wider, scores, cluster = "room"),
  weighted = ratio(model, wider, scores, sampling.weights = "w"),
  weighted_means = ratio(model, wider, scores, sampling.weights = "w", meanstructure = TRUE),
  saturated = ratio("x4 ~ x5; x5 ~ x6", "x4 ~ x5 + x6; x5 ~ x6", scores, estimator = "MLR"),
  covariates = ratio(
    paste(model, "; speed ~ w + 0*room"), paste(model, "; speed ~ w + room"), scores, estimator = "MLR"
  ),
  rasch = items(fitted("Rasch"), fitted("2PL")),
  cfa = reliability(cfa(model, scores)),
  residuals = reliability(cfa(paste(model, "; x7 ~~ x8; x1 ~~ x4; verbal ~ spatial"), scores)),
  gaps = reliability(cfa(model, gappy, missing = "ml")),
  higher = semTools::compRelSEM(
    cfa(paste(model, "; general =~ spatial + verbal + speed"), scale(scores[1:9])),
    higher = "general"
  )[["general"]],
  crossed = reliability(cfa(wider, scores)),
  shared = reliability(cfa(paste(model, "; spatial =~ x9"), scores)),
  groups = reliability(cfa(model, scores, group = "school", group.equal = "loadings"))
), "comparisons.json", digits = 6, auto_unbox = TRUE, na = "null")

# Reference values beside those of the manual's table, by name.
tests <- scores[paste0("x", 1:9)]
unrotated <- factanal(tests, 3, rotation = "none")$loadings
zeros <- ifelse(kronecker(diag(3), rep(1, 3)) == 1, NA, 0)
oblimin <- GPArotation::oblimin(unrotated)
largest <- function(solution) unname(apply(abs(solution$loadings), 1, max))
# In echelon form. For an efa() block with gaps, lavaan 0.7's robust RMSEA counts too few degrees of
# freedom.
exploratory <- function(table, markers, ...) {
  lines <- sapply(seq_along(markers), function(k) {
    own <- c(markers[k:length(markers)], setdiff(names(table), markers))
    paste0("f", k, " =~ ", paste(own, collapse = " + "))
  })
  cfa(paste(lines, collapse = "; "), table, std.lv = TRUE, orthogonal = TRUE, estimator = "MLR", ...)
}
guessing <- mirt(guessed, 1, "2PL", guess = 0.25, TOL = 1e-8, SE = TRUE, verbose = FALSE)
measures <- function(fit) as.list(fitMeasures(fit))
complete <- na.omit(traits)
agreeableness <- na.omit(traits[paste0("A", 1:5)])
by_school <- function(table, ...) {
  cfa(model, table, std.lv = TRUE, group = "school", estimator = "MLR", ...)
}
omega <- function(table) {
  semTools::compRelSEM(cfa("f =~ N1 + N2 + N3 + N4 + N5", table), obs.var = FALSE)[["f"]]
}
scalar <- c("loadings", "intercepts")
constrained <- function(syntax, ...) {
  lapply(c(ml = "ML", robust = "MLR"), function(estimator) {
    describe(cfa(syntax, scores, meanstructure = TRUE, estimator = estimator, ...))
  })
}
constrained_items <- function(kind, syntax) {
  fit <- mirt(items[1:700, ], mirt.model(syntax), kind, TOL = 1e-8, SE = TRUE, verbose = FALSE)
  by_item <- head(coef(fit, printSE = TRUE), -1)
  list(
    log_likelihood = extract.mirt(fit, "logLik"),
    n_parameters = extract.mirt(fit, "nest"),
    estimates = unname(lapply(by_item, function(x) as.list(x["par", ]))),
    errors = unname(lapply(by_item, function(x) as.list(x["SE", ])))
  )
}

list(
  fixed_and_tied = constrained(
    "spatial =~ x1 + 2.5 * x2 + x3; verbal =~ a * x4 + a * x5 + x6; speed =~ x7 + x8 + x9",
    std.lv = TRUE
  ),
  markers = constrained(paste(
    model, "spatial ~~ 0 * speed", "x4 ~~ v * x4; x5 ~~ v * x5", "x1 ~ 0 * 1; spatial ~ NA * 1",
    "x7 ~ m * 1; x8 ~ m * 1",
    sep = "\n"
  )),
  partial_invariance = constrained(
    model,
    std.lv = TRUE, group = "school", group.equal = scalar, group.partial = c("x3 ~1", "speed =~ x9")
  ),
  covariates = sem(
    "spatial =~ x1 + x2 + x3; verbal =~ x4 + x5 + x6; spatial + verbal ~ x7 + x9",
    transform(scores, x7 = (x7 - 100) / 25, x9 = (x9 - 200) / 40),
    std.lv = TRUE, meanstructure = TRUE, information = "observed"
  ),
  constrained_graded = constrained_items(
    "graded",
    "F = 1-5\nCONSTRAIN = (1-3, a1), (4-5, d2)\nSTART = (1, d3, -0.5)\nFIXED = (1, d3)"
  ),
  constrained_partial_credit = constrained_items(
    "gpcm",
    "F = 1-5\nCONSTRAIN = (1-5, a1), (1-2, d1)"
  ),
  largest_loadings = list(
    none = largest(list(loadings = unrotated)),
    varimax = largest(varimax(unrotated, eps = 1e-12)),
    promax = largest(promax(unrotated)),
    oblimin = largest(oblimin),
    geomin = largest(GPArotation::geominQ(unrotated)),
    target = largest(GPArotation::targetQ(unrotated[, c(2, 1, 3)], Target = zeros, randomStarts = 30))
  ),
  oblimin = list(
    communalities = unname(rowSums(unrotated^2)),
    correlations = sort(abs(oblimin$Phi[upper.tri(oblimin$Phi)])),
    variances = sort(unname(diag(oblimin$Phi %*% crossprod(oblimin$loadings))))
  ),
  exploratory_robust = measures(exploratory(tests, c("x1", "x4", "x7"))),
  exploratory_with_gaps = measures(exploratory(traits, c("A3", "C4", "E2"), missing = "ml")),
  kmo = psych::KMO(tests)[c("MSA", "MSAi")],
  bartlett = psych::cortest.bartlett(cor(tests), nrow(tests)),
  cars = with(
    GPArotation::oblimin(factanal(cars, 2, rotation = "none")$loadings),
    list(loadings = unclass(loadings), correlation = Phi[1, 2])
  ),
  bifactor = unclass(
    GPArotation::bifactorT(factanal(complete, 4, rotation = "none")$loadings, randomStarts = 30)$loadings
  ),
  alpha = psych::alpha(agreeableness, keys = "A1")$total[c("raw_alpha", "std.alpha")],
  omega = omega(na.omit(items)),
  standardised_omega = omega(as.data.frame(scale(na.omit(items)))),
  guessing = list(
    log_likelihood = extract.mirt(guessing, "logLik"),
    items = coef(guessing, simplify = TRUE)$items,
    errors = unname(sapply(head(coef(guessing, printSE = TRUE), -1), function(x) x["SE", "a1"])),
    scores = fscores(guessing)[1:3]
  ),
  tetrachoric = psych::tetrachoric(binary)$rho,
  polychoric = lavCor(agreeableness, ordered = names(agreeableness)),
  schools_robust = lapply(
    list(configural = "", metric = "loadings", scalar = scalar),
    function(equal) measures(by_school(scores, group.equal = equal))
  ),
  schools_scaled_ratios = lavTestLRT(
    by_school(scores),
    by_school(scores, group.equal = "loadings"),
    by_school(scores, group.equal = scalar)
  ),
  schools_with_gaps = measures(
    by_school(cbind(gappy, school = scores$school), group.equal = scalar, missing = "ml")
  )
)

# Rasch, 3PL, latent regression, anchors and their mixtures, from mirt. Each fit is stored as its
# log-likelihood, and as the estimate and the standard error of each parameter.
suppressMessages(library(mirt))

tables <- sapply(c("lsat", "science", "sat"), function(x) read.csv(paste0(x, ".csv")), simplify = FALSE)
answers <- lapply(tables, function(table) table[setdiff(names(table), c("bonus", "school"))])

describe <- function(fit) {
  of_group <- function(found) {
    items <- found[setdiff(names(found), c("GroupPars", "lr.betas"))]
    list(
      items = unname(lapply(items, function(x) as.list(as.data.frame(x[, colnames(x) != "u", drop = FALSE])))),
      factors = as.list(as.data.frame(found$GroupPars)),
      coefficients = found$lr.betas[-1]
    )
  }
  found <- coef(fit, IRTpars = TRUE, printSE = TRUE)
  groups <- if (inherits(fit, "MultipleGroupClass")) found else list(found)
  list(log_likelihood = extract.mirt(fit, "logLik"), groups = unname(lapply(groups, of_group)))
}
fitted <- function(name, type) mirt(answers[[name]], 1, type, SE = TRUE, TOL = 1e-6, verbose = FALSE)
# mirt's "expbeta" prior adds the derivative by g to the gradient by its logit, and so is several
# times too strong. Its normal prior on the logit is right. So Beta(5, 17) is replaced by the normal
# that has the same slope and curvature at the estimate, until the estimate stops moving.
with_prior <- function(name, type) {
  values <- mirt(answers[[name]], 1, type, pars = "values")
  is_guessing <- values$name == "g" & values$est
  for (round in 1:6) {
    g <- values$value[is_guessing]
    curvature <- 20 * g * (1 - g)
    values$prior.type[is_guessing] <- "norm"
    values$prior_1[is_guessing] <- qlogis(g) + (4 - 20 * g) / curvature
    values$prior_2[is_guessing] <- curvature^-0.5
    fit <- mirt(answers[[name]], 1, type, pars = values, SE = round == 6, TOL = 1e-6, verbose = FALSE)
    values <- mod2values(fit)
  }
  fit
}
# mirt's errors of the coefficients take the factor as known, so these fits store none.
regressed <- function(name, type = NULL) {
  mirt(
    answers[[name]], 1, type, covdata = tables[[name]][c("bonus", "school")], formula = ~ bonus + school,
    TOL = 1e-5, quadpts = 61, technical = list(theta_lim = c(-9, 9)), verbose = FALSE
  )
}

fits <- list()
for (name in names(tables)) {
  fits[[paste(name, "rasch")]] <- fitted(name, "Rasch")
  fits[[paste(name, "regression")]] <- regressed(name)
}
fits[["lsat rasch regression"]] <- regressed("lsat", "Rasch")
fits[["lsat 3pl"]] <- with_prior("lsat", "3PL")
fits[["sat 3pl"]] <- with_prior("sat", "3PL")
fits[["lsat mixed"]] <- with_prior("lsat", c("3PL", "3PL", "2PL", "2PL", "2PL"))
fits[["science mixed"]] <- fitted("science", c("gpcm", "gpcm", "graded", "graded"))
fits[["lsat rasch groups"]] <- multipleGroup(
  answers$lsat, 1, tables$lsat$school, itemtype = "Rasch", SE = TRUE, TOL = 1e-6, verbose = FALSE,
  invariance = c(names(answers$lsat), "free_means", "free_var")
)

# The first five items are fixed at their 3PL values, in the rows of one school.
anchored <- mirt(answers$sat[tables$sat$school == "west", 1:10], 1, rep(c("3PL", "2PL"), each = 5), pars = "values")
known <- mod2values(fits[["sat 3pl"]])
is_anchor <- anchored$item %in% names(answers$sat)[1:5]
anchored$value[is_anchor] <- known$value[seq_len(sum(is_anchor))]
anchored$est <- !is_anchor & (anchored$est | anchored$item == "GROUP")
fits[["sat anchored"]] <- mirt(
  answers$sat[tables$sat$school == "west", 1:10], 1, rep(c("3PL", "2PL"), each = 5), pars = anchored,
  SE = TRUE, TOL = 1e-6, verbose = FALSE
)

values <- lapply(fits, describe)
# mirt's delta method is wrong for a generalised partial credit item's first difficulty, −d1 / a.
for (item in 1:2) {
  at <- 4 * item - 3:2
  point <- extract.mirt(fits[["science mixed"]], "parvec")[at]
  slopes <- c(point[2] / point[1]^2, -1 / point[1])
  variance <- slopes %*% vcov(fits[["science mixed"]])[at, at] %*% slopes
  values[["science mixed"]]$groups[[1]]$items[[item]]$b1[2] <- sqrt(variance)
}
values[["scores"]] <- lapply(fits[c("lsat regression", "sat 3pl")], function(fit) {
  unname(fscores(fit, full.scores.SE = TRUE)[seq(1, 600, by = 40), ])
})
# Without a prior some guessing parameters go to zero, so only the likelihoods are kept.
values[["3pl without a prior"]] <- lapply(answers[c("lsat", "sat")], function(table) {
  extract.mirt(mirt(table, 1, "3PL", verbose = FALSE, technical = list(NCYCLES = 5000)), "logLik")
})
jsonlite::write_json(values, "irt.json", digits = 5, auto_unbox = TRUE, na = "null")

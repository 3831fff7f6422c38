# The tests of fit, the item and person fit statistics, Q3 and the reliabilities, from mirt.
# LSAT7 (Bock and Lieberman, 1970), Science (Karlheinz and Melich, 1992) and SAT12 (from the manual
# of TESTFACT) come with mirt, and are written out with a string of digits for each item.
suppressMessages(library(mirt))

key <- c(1, 4, 5, 2, 3, 1, 2, 1, 3, 1, 2, 4, 2, 1, 5, 3, 4, 4, 1, 4, 3, 3, 4, 1, 3, 5, 1, 3, 1, 5, 4, 5)
omitted <- SAT12
omitted[omitted == 8] <- NA
tables <- list(
  lsat = expand.table(LSAT7), science = Science,
  sat = key2binary(SAT12, key), sat_gaps = key2binary(omitted, key)
)
tables <- lapply(tables, as.data.frame)
persons <- seq(1, 390, by = 26)

fitted <- function(table, type, ...) mirt(tables[[table]], 1, type, TOL = 1e-6, verbose = FALSE, ...)
test <- function(fit, type = "C2") unname(unlist(M2(fit, type = type)))
residual_statistics <- function(fit) {
  q3 <- residuals(fit, type = "Q3", verbose = FALSE)
  list(
    mean_squares = unname(as.matrix(itemfit(fit, "infit")[c("infit", "outfit")])),
    persons = unname(as.matrix(personfit(fit)[persons, c("Zh", "infit", "outfit")])),
    q3 = unname(unclass(q3)[1:4, ]),
    empirical = unname(empirical_rxx(fscores(fit, full.scores.SE = TRUE))),
    marginal = marginal_rxx(fit)
  )
}
s_x2 <- function(fit) unname(as.matrix(itemfit(fit)[c("S_X2", "df.S_X2", "p.S_X2")]))
everything <- function(fit) c(list(m2 = test(fit), s_x2 = s_x2(fit)), residual_statistics(fit))

halves <- rep(c("a", "b"), each = 500)[order(order(seq_len(1000) %% 2))]
by_half <- multipleGroup(tables$lsat, 1, halves, TOL = 1e-6, verbose = FALSE)
ratings <- read.csv("ratings.csv")
two <- mirt(ratings[1:10], 2, "graded", quadpts = 21, verbose = FALSE)
graded <- mirt(ratings, 1, "graded", TOL = 1e-5, verbose = FALSE)
# mirt has no equivalent of mixfa's prior on guessing, so it is given mixfa's estimates.
given <- read.csv("guessing.csv")
guessing <- mirt(tables$sat, 1, "3PL", pars = "values")
guessing$value[guessing$name == "a1"] <- given$discrimination
guessing$value[guessing$name == "d"] <- -given$discrimination * given$difficulty
guessing$value[guessing$name == "g"] <- given$guessing
values <- list(
  tables = lapply(tables[-3], lapply, function(x) paste(ifelse(is.na(x), ".", x), collapse = "")),
  lsat_2pl = everything(fitted("lsat", "2PL")),
  lsat_rasch = everything(fitted("lsat", "Rasch")),
  science_graded = everything(fitted("science", "graded")),
  science_rasch = everything(fitted("science", "Rasch")),
  sat_2pl = everything(fitted("sat", "2PL")),
  sat_rasch = everything(fitted("sat", "Rasch")),
  sat_gaps_2pl = residual_statistics(fitted("sat_gaps", "2PL")),
  lsat_groups = list(m2 = test(by_half), s_x2 = unname(lapply(itemfit(by_half), `[[`, "S_X2"))),
  two_factors = test(two),
  ratings = list(c2 = test(graded), m2_star = test(graded, "M2*"), s_x2 = s_x2(graded))
)

# The derivatives of the expected scores that mirt 1.46 uses for M2 are wrong for the slope of a
# partial credit item, and for an item with guessing. So they are replaced by central differences.
assignInNamespace("dP", ns = "mirt", function(x, Theta) {
  sapply(seq_along(x@par), function(i) {
    at <- function(step) {
      x@par[i] <- x@par[i] + step
      expected.item(x, Theta, min = 0)
    }
    (at(1e-5) - at(-1e-5)) / 2e-5
  })
})
values$sat_3pl <- everything(mirt(tables$sat, 1, "3PL", pars = guessing, TOL = NaN, verbose = FALSE))
values$science_gpcm <- everything(fitted("science", "gpcm", optimizer = "NR"))
# Its M2 also leaves a free variance out of the derivatives, so here that is a common slope instead.
common <- mirt.model("F = 1-4 \n CONSTRAIN = (1-4, a1)")
values$science_rasch$m2 <- test(mirt(tables$science, common, "gpcm", TOL = 1e-6, verbose = FALSE))
jsonlite::write_json(values, "item_fit.json", digits = I(6), auto_unbox = TRUE)

# lavaan's fits to imputed tables, pooled by mitml.
suppressMessages({library(lavaan); library(mitml)})
tables <- as.mitml.list(lapply(sprintf("imputed%d.csv", 0:4), read.csv))
model <- "spatial =~ x1 + x2 + x3; verbal =~ x4 + x5 + x6; speed =~ x7 + x8 + x9"
saturated <- paste(combn(paste0("x", 1:9), 2, paste, collapse = " ~~ "), collapse = "; ")
# mitml evaluates each call again, so the call must hold the syntax itself.
fit_each <- function(syntax, ...) {
  lapply(tables, function(x) do.call("cfa", list(syntax, data = x, meanstructure = TRUE, ...)))
}
loadings <- function(fits) {
  found <- testEstimates(fits)$estimates
  as.data.frame(found[grep("=~", rownames(found)), c("Estimate", "Std.Error", "df", "FMI")])
}
fits <- fit_each(model)
test <- function(...) as.numeric(testModels(fit_each(saturated), fits, ...)$test)
jsonlite::write_json(list(
  marker = unname(as.matrix(loadings(fits))),
  standard = unname(as.matrix(loadings(fit_each(model, std.lv = TRUE)))),
  D4 = test(method = "D4", data = tables),
  D2 = test(method = "D2", use = "likelihood")
), "imputations.json", digits = 6, na = "null")

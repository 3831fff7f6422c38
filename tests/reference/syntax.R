# lavaan's parameter table for each model of syntax.py, as one string of rows such as
# "f =~ x1 @0 =1 #label ?start", with the group, the fixed value, the label and the starting value.
library(lavaan)
library(jsonlite)

data <- read.csv("data.csv")
cases <- read.csv("cases.csv")
tables <- lapply(seq_len(nrow(cases)), function(i) {
  options <- fromJSON(cases$options[i])
  n_groups <- if (is.null(options$n_groups)) 1 else options$n_groups
  data$group <- rep(seq_len(n_groups), length.out = nrow(data))
  observed <- lavNames(lavParseModelString(cases$model[i]), "ov.nox")
  ordered <- grep("^u", observed, value = TRUE)
  table <- parTable(suppressWarnings(do.call(if (isTRUE(options$growth)) "growth" else "sem", list(
    cases$model[i], data, group = if (n_groups > 1) "group", meanstructure = TRUE, do.fit = FALSE,
    ordered = if (length(ordered)) ordered, parameterization = "theta", conditional.x = FALSE,
    group.equal = as.character(unlist(options$equal)), std.lv = isTRUE(options$standardise_factors),
    group.partial = as.character(unlist(options$partial)), fixed.x = TRUE
  ))))
  # Leave out what mixfa has no row for: what the covariates or the link function fix, and f =~ 0.
  by_link <- table$lhs %in% ordered & (table$op == "~1" | table$lhs == table$rhs)
  of_covariates <- table$exo == 1 & table$op != "~"
  phantom <- table$op == "=~" & table$lhs == table$rhs
  table <- table[table$group > 0 & !by_link & !of_covariates & !phantom, ]
  with(table, paste0(
    lhs, op, rhs, ifelse(group > 1, paste0(" @", group - 1), ""),
    ifelse(free == 0, paste0(" =", ustart), ""), ifelse(label != "", paste0(" #", label), ""),
    ifelse(free > 0 & !is.na(ustart), paste0(" ?", ustart), ""), collapse = "; "
  ))
})
write_json(setNames(tables, cases$name), "syntax.json", auto_unbox = TRUE)

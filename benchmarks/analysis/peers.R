# Completes tables with mice or smcfcs, and writes the estimates of each completed table beside them.
# Each line of the input is a path. Arguments: the method, the family, the terms, and the number
# of imputations.
arguments <- commandArgs(trailingOnly = TRUE)
method <- arguments[1]
family <- arguments[2]
count <- as.integer(arguments[4])
suppressMessages({library(mice); library(smcfcs); library(survival)})
text <- paste(if (family == "cox") "Surv(y, event)" else "y", "~", gsub("**", "^", arguments[3], fixed = TRUE))

analyse <- function(table) {
  formula <- as.formula(text)
  if (family == "cox") return(coxph(formula, table))
  if (family == "binomial") glm(formula, binomial, table) else lm(formula, table)
}

by_mice <- function(table) {
  # For survival, the cumulative hazard stands in for the time (White and Royston 2009).
  shown <- if (family == "cox") transform(table, y = nelsonaalen(table, y, event)) else table
  lapply(complete(mice(shown, count, printFlag = FALSE), "all"), function(x) replace(x, "y", table["y"]))
}

by_smcfcs <- function(table) {
  models <- sapply(table, function(x) if (!anyNA(x)) "" else if (is.factor(x)) "logreg" else "norm")
  type <- c(normal = "lm", binomial = "logistic", cox = "coxph")[[family]]
  capture.output(found <- smcfcs(table, type, text, unname(models), m = count))
  found$impDatasets
}

for (path in readLines("stdin")) {
  set.seed(1)
  table <- read.csv(path, stringsAsFactors = TRUE, na.strings = "")
  seconds <- system.time(tables <- suppressWarnings(get(paste0("by_", method))(table)))[["elapsed"]]
  rows <- lapply(seq_along(tables), function(number) {
    fit <- analyse(tables[[number]])
    data.frame(number, term = names(coef(fit)), estimate = coef(fit), variance = diag(vcov(fit)), seconds)
  })
  write.csv(do.call(rbind, rows), paste0(path, ".out"), row.names = FALSE)
}

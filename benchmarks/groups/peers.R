# Completes tables with mice or jomo, and writes the completed ones beside them. Each line of the
# input is a path. Arguments: the method, whether x has a random slope, and the number of imputations.
arguments <- commandArgs(trailingOnly = TRUE)
slope <- as.logical(arguments[2])
count <- as.integer(arguments[3])
suppressMessages({library(mice); library(jomo)})

by_mice <- function(table) {
  # The codes: -2 is the group, 1 a fixed effect, 2 a random slope too, and 3 or 4 adds the group's mean.
  methods <- c(group = "", y = "2l.pan", x = "", w = if (anyNA(table$w)) "2lonly.norm" else "")
  predictors <- make.predictorMatrix(table) * 0
  predictors["y", ] <- c(-2, 0, if (slope) 2 else 1, 1)
  predictors["w", ] <- c(-2, 1, 1, 0)
  complete(mice(table, count, methods, predictors, printFlag = FALSE), "long")
}

by_jomo <- function(table) {
  ones <- rep(1, nrow(table))
  long <- if (anyNA(table$w)) {
    jomo(Y = table[c("y", "x")], Y2 = table["w"], clus = table$group, nimp = count, output = 0)
  } else {
    jomo(Y = table["y"], X = data.frame(ones, table[c("x", "w")]), Z = data.frame(ones, x = table$x),
         clus = table$group, nimp = count, output = 0)
  }
  long <- long[long$Imputation > 0, ]
  data.frame(.imp = long$Imputation, group = table$group, y = long$y, x = table$x, w = long$w)
}

for (path in readLines("stdin")) {
  set.seed(1)
  table <- read.csv(path, na.strings = "")
  seconds <- system.time(capture.output(long <- get(paste0("by_", arguments[1]))(table)))[["elapsed"]]
  write.csv(cbind(long, seconds), paste0(path, ".out"), row.names = FALSE)
}

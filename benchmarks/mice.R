# Completes each table in a folder with mice's defaults, and writes the completed tables beside it.
# Arguments: the folder; "pmm" or "cart"; the number of imputations.
arguments <- commandArgs(trailingOnly = TRUE)
method <- arguments[2]
suppressMessages(library(mice))
for (path in list.files(arguments[1], "^sample-[0-9]+.csv$", full.names = TRUE)) {
  table <- read.csv(path, stringsAsFactors = TRUE, na.strings = "")
  # mice's own default is pmm for numbers, with logistic models for categories.
  methods <- if (method == "pmm") NULL else method
  seconds <- system.time(
    imputed <- suppressWarnings(
      mice(table, as.integer(arguments[3]), methods, printFlag = FALSE, seed = 1)
    )
  )[["elapsed"]]
  long <- cbind(complete(imputed, "long"), .seconds = seconds)
  write.csv(long, paste0(path, ".", method), row.names = FALSE, na = "")
}

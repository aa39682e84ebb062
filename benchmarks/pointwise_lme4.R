# Rscript pointwise_lme4.R TABLE FORMULA EFFECT OUTPUT: one mixed model for each column x_<point>.
suppressMessages(library(lme4))
arguments <- commandArgs(trailingOnly = TRUE)
table <- read.csv(arguments[1])
at_point <- function(column) {
  table$y <- table[[column]]
  fit <- suppressMessages(suppressWarnings(lmer(as.formula(arguments[2]), table)))
  c(mean = fixef(fit)[[arguments[3]]], se = sqrt(vcov(fit)[arguments[3], arguments[3]]))
}
columns <- grep("^x_", names(table), value = TRUE)
invisible(at_point(columns[1]))  # the first call also loads code
seconds <- system.time(fits <- t(sapply(columns, at_point)))[["elapsed"]]
write.csv(cbind(fits, seconds), arguments[4], row.names = FALSE)

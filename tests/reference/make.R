# Writes the reference values beside this file: Rscript make.R (mgcv 1.8-41, splines2 0.4.7).
library(mgcv)
library(splines2)
save <- function(values, name) {
  write.table(format(unname(as.matrix(values)), digits = 17), paste0(name, ".txt"),
              quote = FALSE, row.names = FALSE, col.names = FALSE)
}

grid <- 1 + 22 * seq(0, 1, length.out = 23)^1.4
for (kind in c("cr", "cc", "cc_period")) {
  knots <- if (kind == "cc_period") list(t = c(0, 24))
  term <- s(t, bs = substr(kind, 1, 2), k = 7)
  plain <- smoothCon(term, data.frame(t = grid), knots, scale.penalty = FALSE)[[1]]
  save(plain$X, paste0(kind, "_basis"))
  save(plain$S[[1]], paste0(kind, "_penalty"))
}
# The penalty as mgcv rescales it for a functional term.
curves <- list(t = matrix(grid, 3, 23, byrow = TRUE), w = matrix(sin(1:69), 3))
save(smoothCon(s(t, by = w, bs = "cr", k = 7), curves, n = 3)[[1]]$S[[1]], "cr_scaled_penalty")

times <- seq(0, 10, length.out = 21)
arguments <- list(times, knots = c(1, 2.5, 7), Boundary.knots = c(0, 10), intercept = TRUE)
save(do.call(mSpline, arguments)[, ], "m_splines")
save(do.call(iSpline, arguments)[, ], "i_splines")

# Made-up values in the layout of nhanes_fda_with_r.rds.
n <- 8
nhanes <- data.frame(
  SEQN = 1:n,
  age = c(50, 61, NA, 47, 70, 55, 80, 66),
  gender = factor(rep(c("Male", "Female"), 4), c("Male", "Female")),
  race = factor(rep(c("Mexican American", "Other Race"), each = 4)),
  BMI = 20 + 1:n,
  PIR = c(1, 2, 3, NA, 5, 1, 2, 3),
  CHD = factor(c("No", "Yes", "No", "No", "Refused", "Don't know", "No", "No"),
               c("No", "Yes", "Refused", "Don't know")),
  education = factor(rep(c("Less than high school", "More than high school"), 4)),
  event = c(0L, 1L, 0L, 1L, 0L, 1L, NA, 0L)
)
nhanes$MIMS <- I(outer(1:n, (1:1440) %/% 60, "+") / 4)
colnames(nhanes$MIMS) <- sprintf("MIN%04d", 1:1440)
saveRDS(nhanes, "nhanes_layout.rds")

# mgcv's and lme4's fits of the models in terms.py. Usage: Rscript terms.R MODEL DATA.csv OUT.csv
suppressPackageStartupMessages({library(mgcv); library(lme4)})
arguments <- commandArgs(trailingOnly = TRUE)
d <- read.csv(arguments[2], stringsAsFactors = TRUE)
hours <- seq(1, 23, 2)

nhanes <- function(formula, family = cox.ph(), weights = d$died) {
  d$w <- weights
  d$W <- 2 * scale(as.matrix(d[paste0("activity_", hours)]), scale = FALSE)
  d$t <- matrix(hours, nrow(d), 12, byrow = TRUE)
  d$by_male <- d$W * ((d$gender == "Male") - mean(d$gender == "Male"))
  formula <- update(formula, . ~ . + gender + race + chd + education + s(t, by = W, bs = "cc", k = 10))
  gam(formula, family = family, data = d, weights = w, method = "REML", knots = list(t = c(0, 24)))
}

read_term <- function(fit, number, name, points) {
  smooth <- fit$smooth[[number]]
  basis <- PredictMat(smooth, points)
  columns <- smooth$first.para:smooth$last.para
  se <- sqrt(rowSums((basis %*% fit$Vp[columns, columns]) * basis))
  data.frame(name = name, estimate = drop(basis %*% coef(fit)[columns]), se = se)
}

by_gender <- function(fit) {
  rbind(read_term(fit, 2, "activity", data.frame(t = hours, W = 1)),
        read_term(fit, 1, "activity:gender_Male", data.frame(t = hours, by_male = 1)))
}

spanning <- function(x) seq(min(x), max(x), length.out = 100)

crossed <- function(fit) {
  fixed <- coef(summary(fit))["x", ]
  random <- as.data.frame(ranef(fit))
  random <- random[order(as.character(random$grpvar), random$term, as.numeric(as.character(random$grp))), ]
  rbind(data.frame(name = "x", estimate = fixed[1], se = fixed[2]),
        data.frame(name = paste(sub("\\..*", "", random$grpvar), random$term),
                   estimate = random$condval, se = random$condsd))
}

result <- switch(arguments[1],
  smooths = {
    fit <- nhanes(months ~ s(age, bs = "cr") + s(bmi, bs = "cr"))
    rbind(read_term(fit, 1, "age", data.frame(age = spanning(d$age))),
          read_term(fit, 2, "bmi", data.frame(bmi = spanning(d$bmi))))
  },
  mortality = by_gender(nhanes(months ~ age + bmi + s(t, by = by_male, bs = "cc", k = 10))),
  planted = by_gender(nhanes(y ~ age + bmi + s(t, by = by_male, bs = "cc", k = 10), gaussian(), 1)),
  gaussian = crossed(lmer(y ~ x + (x || subject) + (1 | item), d)),
  bernoulli = crossed(glmer(y ~ x + (x || subject) + (1 | item), d, binomial))
)
write.csv(result, arguments[3], row.names = FALSE)

# mgcv's fits of the benchmarks' models, all by REML. Usage: Rscript mgcv.R MODEL FOLDER
# Each fit returns an estimate and a standard error for every point of the coefficient function,
# apart from those of league.R, which return predictions.
suppressPackageStartupMessages(library(mgcv))

read_term <- function(fit, term, points, columns = NULL) {
  smooth <- fit$smooth[[term]]
  basis <- PredictMat(smooth, points)
  if (is.null(columns)) columns <- smooth$first.para:smooth$last.para
  se <- sqrt(rowSums((basis %*% fit$Vp[columns, columns]) * basis))
  data.frame(estimate = drop(basis %*% coef(fit)[columns]), se = se)
}

# W holds the curves times the quadrature weights. Z, id and period are optional.
scalar <- function(d, family) {
  d$t <- matrix(d$grid, nrow(d$W), ncol(d$W), byrow = TRUE)
  basis <- if (is.null(d$period)) "cr" else "cc"
  formula <- y ~ s(t, by = W, bs = basis, k = 10)
  if (!is.null(d$Z)) formula <- update(formula, . ~ . + Z)
  if (!is.null(d$id)) {
    d$id <- factor(d$id)
    formula <- update(formula, . ~ . + s(id, bs = "re"))
  }
  if (is.null(d$event)) d$event <- rep(1, length(d$y))
  fit <- gam(formula, family = family, data = d[!names(d) %in% c("grid", "period")],
             weights = event, method = "REML", knots = if (basis == "cc") list(t = d$period))
  rbind(read_term(fit, 1, data.frame(t = d$grid, W = 1)),
        data.frame(estimate = coef(fit), se = sqrt(diag(fit$Vp)))[startsWith(names(coef(fit)), "Z"), ])
}

# A random effect of each curve on the residual components, integrated out beforehand: `whiten` is
# the inverse root of a curve's covariance. That makes the fit linear in n.
whitened_fit <- function(d, smooths, designs) {
  penalties <- lapply(smooths, function(smooth) smooth$S)
  names(penalties) <- names(designs)
  designs$y <- c(d$whiten %*% t(d$Y))
  fit <- gam(y ~ mean + effect - 1, data = designs, paraPen = penalties, method = "REML", scale = 1)
  fit$smooth <- smooths
  fit
}

fosr_whitened <- function(d) {
  smooth <- smoothCon(s(t, bs = "cr", k = 10), data.frame(t = d$grid))[[1]]
  basis <- d$whiten %*% smooth$X
  # Rotating the curves by X's QR factors leaves the likelihood of both functions in two of them.
  q <- qr(cbind(1, d$x))
  d$Y <- qr.qty(q, d$Y)[1:2, ]
  designs <- list(mean = kronecker(qr.R(q)[, 1], basis), effect = kronecker(qr.R(q)[, 2], basis))
  read_term(whitened_fit(d, list(smooth, smooth), designs), 2, data.frame(t = d$grid), 11:20)
}

models <- list(
  gaussian = function(d) scalar(d, gaussian()),
  bernoulli = function(d) scalar(d, binomial()),
  cox = function(d) scalar(d, cox.ph()),
  fosr_whitened = fosr_whitened
)

script <- sub("--file=", "", grep("^--file=", commandArgs(), value = TRUE))
source(file.path(dirname(script), "league.R"))
models <- c(models, league_models)

arguments <- commandArgs(trailingOnly = TRUE)
index <- read.csv(file.path(arguments[2], "index.csv"))
fits <- lapply(split(index, index$set), function(arrays) {
  d <- Map(function(name, rows, columns) {
    values <- readBin(file.path(arguments[2], paste0(arrays$set[1], "_", name)), "double", rows * columns)
    drop(matrix(values, rows, columns, byrow = TRUE))
  }, arrays$name, arrays$rows, arrays$columns)
  seconds <- system.time(fit <- models[[arguments[1]]](d), gcFirst = FALSE)[["elapsed"]]
  cbind(set = arrays$set[1], fit, seconds = seconds)
})
write.csv(do.call(rbind, fits), file.path(arguments[2], "fits.csv"), row.names = FALSE)

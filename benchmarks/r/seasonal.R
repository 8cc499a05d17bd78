# Counts with a moving level and a moving season. Each returns its log-likelihood and the two sds,
# with their standard errors computed. Both use Laplace's approximation.

seasonal_kfas <- function(y, period) {
  library(KFAS)
  model <- SSModel(
    y ~ SSMtrend(1, Q = list(NA)) + SSMseasonal(period, Q = NA), distribution = "poisson"
  )
  found <- fitSSM(model, rep(log(0.1^2), 2), method = "BFGS", hessian = TRUE)$optim.out
  solve(found$hessian)
  c(-found$value, exp(found$par / 2))
}

seasonal_tmb <- function(y, period, harmonics) {
  waves <- if (harmonics) matrix(0, 2 * harmonics, length(y)) else matrix(0, 1, length(y))
  start <- list(log_sd = rep(log(0.1), 2), level = numeric(length(y)), season = waves)
  model <- TMB::MakeADFun(
    list(y = y, period = period), start,
    random = c("level", "season"), DLL = "poisson_seasonal", silent = TRUE
  )
  found <- nlminb(model$par, model$fn, model$gr)
  TMB::sdreport(model, found$par, skip.delta.method = TRUE)
  c(-found$objective, exp(found$par))
}

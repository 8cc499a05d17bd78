# Crossed and spatial models by R's packages. Each returns its CPU seconds and its log-likelihood,
# with its standard errors computed.

timed <- function(loglik) c(sum(system.time(force(loglik))[1:2]), loglik)

aggression <- function() {
  answers <- lme4::VerbAgg
  timed(logLik(glmmTMB::glmmTMB(r2 ~ btype + situ + (1 | id) + (1 | item), answers, binomial)))
}

ratings <- function() {
  rows <- lme4::InstEval
  timed(logLik(lme4::lmer(y ~ service + (1 | s) + (1 | d) + (1 | dept), rows, REML = FALSE)))
}

field <- function(y, from, to) {
  timed({
    neighbours <- Matrix::sparseMatrix(from + 1, to + 1, x = 1)
    degrees <- Matrix::sparseMatrix(seq_along(y), seq_along(y), x = Matrix::rowSums(neighbours))
    data <- list(y = y, degrees = degrees, neighbours = neighbours, with_data = 1L)
    start <- list(mu = 0, log_sd = 0, logit_alpha = 0, x = numeric(length(y)))
    model <- TMB::MakeADFun(data, start, random = "x", DLL = "poisson_field", silent = TRUE)
    model <- TMB::normalize(model, flag = "with_data")
    found <- nlminb(model$par, model$fn, model$gr)
    TMB::sdreport(model, found$par)
    -found$objective
  })
}

# Mixed logits by R's packages. Each returns its log-likelihood, with its standard errors computed.

by_glmmTMB <- function(formula, data) {
  fit <- glmmTMB::glmmTMB(formula, data, family = binomial)
  as.numeric(logLik(fit))
}

by_lme4 <- function(formula, data) {
  fit <- suppressWarnings(lme4::glmer(formula, data, family = binomial))
  vcov(fit)
  as.numeric(logLik(fit))
}

by_GLMMadaptive <- function(fixed, random, data) {
  as.numeric(logLik(GLMMadaptive::mixed_model(fixed, random, data, family = binomial())))
}

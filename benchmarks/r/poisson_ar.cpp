// Counts whose log mean is mu plus a stationary AR(1), with the path as TMB's random effect.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(y);
  PARAMETER(mu);
  PARAMETER(atanh_phi);
  PARAMETER(log_sigma);
  PARAMETER_VECTOR(x);
  Type phi = tanh(atanh_phi), sigma = exp(log_sigma);
  Type loglik = dnorm(x(0), Type(0), sigma / sqrt(1 - phi * phi), true);
  for (int t = 1; t < y.size(); t++) loglik += dnorm(x(t), phi * x(t - 1), sigma, true);
  for (int t = 0; t < y.size(); t++) loglik += dpois(y(t), exp(mu + x(t)), true);
  return -loglik;
}

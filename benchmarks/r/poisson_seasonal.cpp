// Counts whose log mean is a random walk plus a moving season, with both as TMB's random effects.
// A season of one row sums to a shock over each period. More rows are pairs of rotating waves.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(y);
  DATA_SCALAR(period);
  PARAMETER_VECTOR(log_sd);
  PARAMETER_VECTOR(level);
  PARAMETER_MATRIX(season);
  vector<Type> sd = exp(log_sd);
  Type loglik = 0, zero = 0;
  int steps = CppAD::Integer(period);
  for (int t = 0; t < y.size(); t++) {
    Type signal = level(t);
    for (int k = 0; k < season.rows(); k += 2) signal += season(k, t);
    loglik += dpois(y(t), exp(signal), true);
    if (t > 0) loglik += dnorm(level(t), level(t - 1), sd(0), true);
    if (season.rows() == 1 && t >= steps - 1)
      loglik += dnorm(season.block(0, t - steps + 1, 1, steps).sum(), zero, sd(1), true);
    for (int k = 0; t > 0 && k + 1 < season.rows(); k += 2) {
      Type turn = Type(M_PI * (k + 2)) / period, a = season(k, t - 1), b = season(k + 1, t - 1);
      loglik += dnorm(season(k, t), cos(turn) * a + sin(turn) * b, sd(1), true);
      loglik += dnorm(season(k + 1, t), cos(turn) * b - sin(turn) * a, sd(1), true);
    }
  }
  return -loglik;
}

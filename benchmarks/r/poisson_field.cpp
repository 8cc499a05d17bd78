// Counts whose log mean is mu plus sd times a CAR field, which is TMB's random effect.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(y);
  DATA_SPARSE_MATRIX(degrees);
  DATA_SPARSE_MATRIX(neighbours);
  DATA_INTEGER(with_data);
  PARAMETER(mu);
  PARAMETER(log_sd);
  PARAMETER(logit_alpha);
  PARAMETER_VECTOR(x);
  Eigen::SparseMatrix<Type> precision = degrees - invlogit(logit_alpha) * neighbours;
  // TMB::normalize finds the field's constant from this part alone, which is TMB's quickest way.
  Type loss = density::GMRF(precision, false)(x);
  if (!with_data) return loss;
  for (int i = 0; i < y.size(); i++) loss -= dpois(y(i), exp(mu + exp(log_sd) * x(i)), true);
  return loss;
}

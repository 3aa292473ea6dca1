// The Poisson models of benchmarks/tmb.py. Each is a negative log density, with the same priors.
// The hyperparameters `theta` are unconstrained, and each has a standard normal prior there.
#include <TMB.hpp>

template <class Type>
Type standard_normal(vector<Type> values) {
  return Type(0.5) * (values * values).sum() + Type(0.5 * values.size() * std::log(2 * M_PI));
}

template <class Type>
Type normal(vector<Type> values, Type log_scale) {
  return Type(0.5) * (values * values).sum() * exp(Type(-2) * log_scale) +
         Type(values.size()) * (log_scale + Type(0.5 * std::log(2 * M_PI)));
}

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_STRING(model);
  DATA_INTEGER(with_counts);
  DATA_VECTOR(y);
  DATA_VECTOR(x);
  PARAMETER_VECTOR(theta);
  PARAMETER_VECTOR(coefficients);
  PARAMETER_VECTOR(u);
  PARAMETER_VECTOR(v);

  Type energy = standard_normal(coefficients);
  vector<Type> predictor = coefficients(0) + coefficients(1) * x;
  if (model == "car") {
    // The precision is (D - alpha W) / scale². TMB::normalize supplies its determinant, off the tape.
    DATA_IVECTOR(left);
    DATA_IVECTOR(right);
    DATA_VECTOR(degrees);
    Type links = 0;
    for (int edge = 0; edge < left.size(); edge++) links += u(left(edge)) * u(right(edge));
    Type squares = (degrees * u * u).sum() - Type(2) * invlogit(theta(1)) * links;
    energy += Type(0.5) * squares * exp(Type(-2) * theta(0));
    predictor += u;
    if (v.size() > 0) {
      energy += normal(v, theta(2));
      predictor += v;
    }
  } else if (model == "series") {
    int steps = u.size() - 1;
    Type correlation = exp(-exp(-theta(1)));
    vector<Type> innovations = u.tail(steps) - correlation * u.head(steps);
    energy += normal(vector<Type>(u.head(1)), theta(0));
    energy += normal(innovations, theta(0) + Type(0.5) * log(Type(1) - correlation * correlation));
    predictor += u;
  } else {
    DATA_IVECTOR(first);
    DATA_IVECTOR(second);
    energy += normal(u, theta(0)) + normal(v, theta(1));
    predictor += u(first) + v(second);
  }
  if (!with_counts) return energy;

  DATA_SCALAR(log_factorials);
  return energy + standard_normal(theta) + (exp(predictor) - y * predictor).sum() + log_factorials;
}

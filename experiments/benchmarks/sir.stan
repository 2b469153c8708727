functions {
  vector field(real t, vector y, matrix b, matrix a, real k, data int ridge, data vector people,
               data vector contacts, data real mortality, data real recovery) {
    int n = rows(people);
    vector[n] s = y[1:n];
    vector[n] i = y[n + 1:2 * n];
    vector[n] r = y[2 * n + 1:3 * n];
    vector[n] living = s + i + r;
    vector[n] cases;
    if (ridge) {
      vector[n] wary = exp(-k * i ./ living);
      cases = wary .* ((b .* a .* a') * (wary .* contacts .* i));
    } else {
      cases = b * (contacts .* i);
    }
    cases = cases .* s .* contacts / dot_product(contacts, living);
    return append_row(
      append_row(mortality * (people - s) - cases, cases - (mortality + recovery) * i),
      append_row(recovery * i - mortality * r, cases));
  }
  vector plain(real t, vector y, matrix b, data vector people, data vector contacts,
               data real mortality, data real recovery) {
    return field(t, y, b, [[0.0]], 0.0, 0, people, contacts, mortality, recovery);
  }
}
data {
  int n;
  int weeks;
  int ridge;
  vector[n] people;
  vector[n] contacts;
  vector[n] infected;
  matrix[n, n] preference;
  real mortality;
  real recovery;
  array[weeks, n] int counts;
}
transformed data {
  array[weeks] real times = linspaced_array(weeks, 1, weeks);
  vector[4 * n] y0 = append_row(append_row(people - infected, infected), rep_vector(0, 2 * n));
}
parameters {
  matrix<lower=0, upper=1>[n, n] b;
  real<lower=0> dispersion;
  matrix<lower=0, upper=1>[n * ridge, n * ridge] a;
  vector<lower=0>[ridge] k;
}
model {
  array[weeks] vector[4 * n] y;
  vector[n] before = rep_vector(0, n);
  if (ridge) {
    y = ode_rk45(field, y0, 0, times, b, a, k[1], ridge, people, contacts, mortality, recovery);
  } else {
    y = ode_rk45(plain, y0, 0, times, b .* preference .* preference', people, contacts, mortality,
                 recovery);
  }
  to_vector(b) ~ beta(2, 3);
  to_vector(a) ~ beta(2, 2);
  k ~ lognormal(1, 0.7);
  dispersion ~ lognormal(3, 1);
  for (t in 1:weeks) {
    counts[t] ~ neg_binomial_2(fmax(y[t, 3 * n + 1:4 * n] - before, 1e-10), dispersion);
    before = y[t, 3 * n + 1:4 * n];
  }
}

// examples/trees.py, whitened.
data {
    int rows;
    int columns;
    int num_seen;
    array[num_seen] int cells;  // In column-major order.
    array[num_seen] int counts;
}
parameters {
    matrix[rows, columns] z;
    real loc;
    real<lower=0> scale, dispersion;
    real<lower=log(2), upper=log(28)> log_length_scale;
}
model {
    matrix[rows, columns] f = gp_inv_rfft2(z, rep_matrix(loc, rows, columns), gp_periodic_matern_cov_rfft2(
        1.5, rows, columns, scale, rep_vector(exp(log_length_scale), 2), [rows, columns]'));
    to_vector(z) ~ std_normal();
    [loc, scale, dispersion] ~ student_t(2, 0, 1);
    counts ~ neg_binomial_2_log(to_vector(f)[cells], 1 / dispersion);
}

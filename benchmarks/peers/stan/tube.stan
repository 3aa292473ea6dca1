// examples/tube.py, whitened.
data {
    int n;
    array[n] vector[2] x;
    int num_edges;
    array[2, num_edges] int edges;
    array[n] int zone, degree;
    int num_seen;
    array[num_seen] int seen;
    vector[n] y;
}
transformed data {
    array[n] int degrees = out_degrees(n, edges);
}
parameters {
    vector[n] z;
    real loc;
    real<lower=0> scale, noise_scale;
    real<lower=log(0.32), upper=log(31)> log_length_scale;
    vector[6] zone_effect;
    vector[5] degree_effect;
}
model {
    vector[n] f = scale * gp_inv_graph(z, zeros_vector(n), x, 0, 1, exp(log_length_scale), edges, degrees, 1e-6);
    z ~ std_normal();
    loc ~ normal(10, 10);
    [scale, noise_scale] ~ student_t(2, 0, 1);
    append_row(zone_effect, degree_effect) ~ student_t(2, 0, 1);
    y[seen] ~ normal(loc + (f + zone_effect[zone] + degree_effect[degree])[seen], noise_scale);
}

// The benchmark of Hoffmann and Onnela: a unit RBF field on the integers, under Gaussian noise.
// Whatever gptools allows to be computed once is.
data {
    int n;
    int kind;  // 0 dense, 1 graph, 2 FFT
    int whitened;
    real noise;
    vector[n] y;
    int num_edges;
    array[2, num_edges] int edges;
    int num_kept;
    array[num_kept] int kept;
}
transformed data {
    array[n] vector[1] x;
    for (i in 1:n) x[i][1] = i;
    vector[n] zeros = zeros_vector(n);
    array[n] int degrees = out_degrees(n, edges);
    vector[n %/% 2 + 1] spectrum = gp_periodic_exp_quad_cov_rfft(n, 1, 1, n);
    matrix[kind == 0 ? n : 0, kind == 0 ? n : 0] root;
    if (kind == 0) root = cholesky_decompose(add_diag(gp_exp_quad_cov(x, 1.0, 1.0), 1e-6));
}
parameters {
    vector[n] z;
}
model {
    if (whitened) {
        z ~ std_normal();
        if (kind == 0) y ~ normal(root * z, noise);
        else if (kind == 1) y ~ normal(gp_inv_graph(z, zeros, x, 0, 1, 1, edges, degrees, 1e-6), noise);
        else y ~ normal(gp_inv_rfft(z, zeros, spectrum), noise);
    } else {
        if (kind == 0) z ~ multi_normal_cholesky(zeros, root);
        else if (kind == 1) z ~ gp_graph(zeros, x, 0, 1, 1, edges, degrees, 1e-6);
        else z ~ gp_rfft(zeros, spectrum);
        y ~ normal(z, noise);
    }
}
generated quantities {
    vector[num_kept] f;
    if (!whitened) f = z[kept];
    else if (kind == 0) f = root[kept] * z;
    else if (kind == 1) f = gp_inv_graph(z, zeros, x, 0, 1, 1, edges, degrees, 1e-6)[kept];
    else f = gp_inv_rfft(z, zeros, spectrum)[kept];
}

// gptools' densities and spectra at given values, in one and two dimensions and on a network.
data {
    int rows;
    int columns;
    matrix[rows, columns] y;
    array[columns] vector[2] x;
    int num_edges;
    array[2, num_edges] int edges;
}
generated quantities {
    vector[columns %/% 2 + 1] line_spectrum = gp_periodic_matern_cov_rfft(1.5, columns, 1.3, 2, columns);
    matrix[rows, columns %/% 2 + 1] plane_spectrum
        = gp_periodic_matern_cov_rfft2(1.5, rows, columns, 1.3, [2, 3]', [rows, columns]');
    real line = gp_rfft_lpdf(y[1]' | zeros_vector(columns), line_spectrum);
    real plane = gp_rfft2_lpdf(y | rep_matrix(0, rows, columns), plane_spectrum);
    real network = gp_graph_lpdf(y[1]' | zeros_vector(columns), x, 1, 1.3, 0.4, edges);
}

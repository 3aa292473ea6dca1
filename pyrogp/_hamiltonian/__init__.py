"""The no-U-turn trajectory and its warm-up on flat arrays, which NUTS, Gibbs steps and the pilot share."""

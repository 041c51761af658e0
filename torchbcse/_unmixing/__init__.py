"""Newton steps on the K x K mixing of users, their priors, the beams and the computed start."""

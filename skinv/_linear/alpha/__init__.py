"""Rules that choose the regularisation from a problem's singular values.

Along its singular vectors, a linear problem falls apart into independent numbers. Each is signal
plus noise, and regularising damps those where the noise prevails. The default rule infers which
those are by Bayes' theorem, and then takes the alpha with the least expected loss. Read in order:

- `spectrum`: what a solver tells the rules about the problem.
- `evidence`: the posterior over laws for the signal, under one model of the noise.
- `weighing`: the average over models of the noise, and the expected loss of each alpha.
- `rules`: the default rule, the classical ones, and their warnings.
- `posterior`: what the same hypotheses say of the true model, for intervals.

Four more modules prepare the models of noise that is not white:

- `noise_models`: the candidates, with their priors.
- `noise_kinds`: which of them a problem's rows could show.
- `colouring`: their variance along each singular vector.
- `ceilings`: the most noise of each that the data could hold.
"""

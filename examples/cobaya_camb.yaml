# The amplitude and tilt of the primordial spectrum, from a run's chain, with CAMB.
#
#   pip install ".[cobaya,camb]"
#   sims make lowres-v1 --out data
#   commander run data/run.toml --out run
#   cobaya-run examples/cobaya_camb.yaml

likelihood:
  shared.posterior.cobaya.GibbsLikelihood:
    posterior: run  # a run folder or a posterior.nc, from the working directory
    lmin: 2
    lmax: 40  # stay where the signal-to-noise is above about 1

theory:
  camb:
    path: global  # the CAMB that pip installed

params:
  logA:
    prior: {min: 2.0, max: 4.5}
    ref: {dist: norm, loc: 3.2, scale: 0.02}
    proposal: 0.05
    latex: \ln(10^{10} A_\mathrm{s})
    drop: true
  As:
    value: "lambda logA: 1e-10 * np.exp(logA)"
    latex: A_\mathrm{s}
  ns:
    prior: {min: 0.5, max: 1.5}
    ref: {dist: norm, loc: 0.93, scale: 0.01}
    proposal: 0.02
    latex: n_\mathrm{s}
  # Low multipoles alone cannot measure these, so they are held at the simulation's values.
  H0: 71.0
  ombh2: 0.0224
  omch2: 0.1126
  tau: 0.17
  nrun: -0.031
  mnu: 0.0

sampler:
  mcmc:
    Rminus1_stop: 0.02

output: chains/amplitude_tilt

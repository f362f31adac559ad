"""Print the shipped table of the spectrum. It needs the ``camb`` extra.

python -m sims.tabulate > sims/tables/running_index.txt
"""

LMAX = 4096
COSMOLOGY = {
    "ombh2": 0.0224,
    "omch2": 0.1126,  # Ω_m h² = 0.135
    "H0": 71.0,
    "tau": 0.17,
    "ns": 0.93,
    "nrun": -0.031,
    "As": 2.45e-9,
    "pivot_scalar": 0.05,
    "mnu": 0.0,
}


def main() -> None:
    import camb

    parameters = camb.set_params(**COSMOLOGY, lmax=LMAX + 500, lens_potential_accuracy=1)
    dl = camb.get_results(parameters).get_lensed_scalar_cls(LMAX, CMB_unit="muK")[:, 0]
    print(f"# Lensed TT spectrum from CAMB {camb.__version__}, by `python -m sims.tabulate`")
    print("# " + ", ".join(f"{name} = {value}" for name, value in COSMOLOGY.items()))
    print("# ell  D_ell [uK^2]")
    for ell in range(2, LMAX + 1):
        print(f"{ell} {dl[ell]:.6g}")


if __name__ == "__main__":
    main()

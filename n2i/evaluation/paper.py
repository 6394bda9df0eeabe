"""The methods that have a place in the study, and the figures that the N2I-LPD paper gives for them."""

LABELS = {  # in the order of the tables
    "fbp": "FBP",
    "fbp_tuned": "FBP, tuned",
    "tv": "TV",
    "tv_u": "TV-U",
    "tv_i": "TV-I",
    "unet_min": "N2I U-Net min",
    "unet_max": "N2I U-Net max",
    "lpd_min": "N2I-LPD min",
    "lpd_max": "N2I-LPD max",
    "unet_supervised": "U-Net, supervised",
    "lpd_supervised": "LPD, supervised",
    "best": "Best recipe",
    "best_supervised": "Best recipe, supervised",
    "shipped": "Shipped weights",
}

SCORES = {  # PSNR and SSIM, from its table of results on the walnuts
    "fbp": (19.01, 0.20),
    "tv_u": (28.31, 0.89),
    "tv_i": (29.00, 0.88),
    "unet_min": (28.67, 0.68),
    "unet_max": (28.67, 0.70),
    "lpd_min": (29.39, 0.75),
    "lpd_max": (29.62, 0.76),
}

PAIRWISE_PSNR = {  # from its section on generalisability
    frozenset({"lpd_max", "unet_min"}): 36.73,
    frozenset({"lpd_max", "unet_max"}): 36.81,
    frozenset({"lpd_max", "lpd_min"}): 38.26,
    frozenset({"lpd_min", "unet_min"}): 39.27,
    frozenset({"lpd_min", "unet_max"}): 39.38,
    frozenset({"unet_max", "unet_min"}): 41.54,
}


def label(method: str) -> str:
    return LABELS.get(method, method)


def position(method: str) -> tuple[int, str]:
    """A sort key: the study's methods in their order, then the others by name."""
    return (list(LABELS).index(method) if method in LABELS else len(LABELS)), method

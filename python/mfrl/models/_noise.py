from mfrl.problems.noise import Noise


def chosen_noise(common_noise: bool | Noise | None, default: Noise) -> Noise | None:
    """Reads a model's `common_noise`: False, True for its own noise, or a noise object."""
    if common_noise is True:
        return default
    return None if common_noise is False else common_noise

"""Record the uplink of moving clients under a 3GPP TR 38.901 model, with Sionna, for the fading law Recorded."""

import argparse
import math
from pathlib import Path

import numpy as np
import torch

try:
    from sionna.phy import config
    from sionna.phy.channel import ChannelModel, cir_to_ofdm_channel, subcarrier_frequencies
    from sionna.phy.channel.tr38901 import CDL, TDL, AntennaArray
except ImportError as error:
    raise SystemExit(f"This needs Sionna: pip install -e '.[sionna]' ({error})") from error

MODELS = [f"{family}-{profile}" for family in ("CDL", "TDL") for profile in "ABCDE"]
# Sionna holds some 500 rays for each coefficient, so clients go through it a few at a time.
COEFFICIENTS_AT_ONCE = 10_000


def channel_model(options: argparse.Namespace, clients: int) -> ChannelModel:
    """One client for each entry of Sionna's batch. Elements are omnidirectional, so that the mean power is 1."""
    family, profile = options.model.split("-")
    shared = {
        "model": profile,
        "delay_spread": options.delay_spread_s,
        "carrier_frequency": options.carrier_hz,
    }
    if family == "TDL":
        return TDL(**shared, min_speed=options.speed_m_s, max_speed=options.speed_m_s, num_rx_ant=options.antennas)

    def line_array(antennas: int) -> AntennaArray:
        return AntennaArray(1, antennas, "single", "V", "omni", options.carrier_hz)

    # A CDL profile fixes its angles. Turning the server's array gives each client a direction of its own.
    orientations = np.zeros((clients, 3))
    orientations[:, 0] = config.np_rng.uniform(-math.pi, math.pi, clients)
    # Sionna would draw a direction in space, and so let clients climb and dive.
    headings = config.np_rng.uniform(-math.pi, math.pi, clients)
    velocities_m_s = options.speed_m_s * np.column_stack([np.cos(headings), np.sin(headings), np.zeros(clients)])
    return CDL(
        **shared,
        ut_array=line_array(1),
        bs_array=line_array(options.antennas),
        bs_orientation=torch.from_numpy(orientations),
        ut_velocity=torch.from_numpy(velocities_m_s),
        direction="uplink",
    )


def record(options: argparse.Namespace) -> np.ndarray:
    """The small-scale fading, complex [rounds, clients, subchannels, antennas]."""
    config.seed, config.device = options.seed, "cpu"
    config.precision = "double"  # a Doppler phase grows to thousands of radians
    frequencies_hz = subcarrier_frequencies(options.subchannels, options.bandwidth_hz / options.subchannels)
    at_once = max(1, COEFFICIENTS_AT_ONCE // (options.rounds * options.antennas))
    parts = []
    for first in range(0, options.clients, at_once):
        clients = min(at_once, options.clients - first)
        paths, delays_s = channel_model(options, clients)(clients, options.rounds, 1 / options.round_s)
        # Sionna's axes: batch, receiver, its antennas, transmitter, its antennas, time, sub-carrier.
        response = cir_to_ofdm_channel(frequencies_hz, paths, delays_s)[:, 0, :, 0, 0]
        if options.model.startswith("CDL"):  # whose line of sight has one phase, as if all were equally far away
            response *= torch.from_numpy(np.exp(1j * config.np_rng.uniform(-math.pi, math.pi, (clients, 1, 1, 1))))
        parts.append(response.permute(2, 0, 3, 1).numpy().astype(np.complex64))
    return np.concatenate(parts, axis=1)


def read_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("path", type=Path, help="the new .npz file")
    parser.add_argument("--model", choices=MODELS, default="CDL-C", help="D and E have a line of sight")
    parser.add_argument("--rounds", type=int, default=2000, help="T")
    parser.add_argument("--clients", type=int, default=10, help="K")
    parser.add_argument("--subchannels", type=int, default=1, help="S, sub-carriers spread evenly over the band")
    parser.add_argument("--antennas", type=int, default=1, help="M, at the server")
    parser.add_argument("--speed_m_s", type=float, default=3.0, help="of every client")
    parser.add_argument("--round_s", type=float, default=0.01, help="the time from one round to the next")
    parser.add_argument("--carrier_hz", type=float, default=3.5e9, help="the band's centre")
    parser.add_argument("--bandwidth_hz", type=float, default=20e6, help="the band's width")
    parser.add_argument("--delay_spread_s", type=float, default=300e-9, help="root mean square")
    parser.add_argument("--seed", type=int, default=0, help="decides every draw")
    options = parser.parse_args()
    for name, value in vars(options).items():
        may_be_zero = name in ("speed_m_s", "seed")
        if isinstance(value, int | float) and not (0 < value < math.inf or (may_be_zero and value == 0)):
            parser.error(f"--{name} {value} is refused: it must be {'0 or more' if may_be_zero else 'above 0'}")
    if options.path.suffix != ".npz" or options.path.exists():
        parser.error(f"{options.path} is refused: it must be a new file whose name ends in .npz")
    return options


def main() -> None:
    options = read_options()
    options.path.parent.mkdir(parents=True, exist_ok=True)
    fading = record(options)
    # A short recording has the mean power 1 only roughly. One factor for all keeps the differences between clients.
    mean_power = np.mean(np.abs(fading) ** 2)
    np.savez(options.path, true=fading / np.sqrt(mean_power))
    print(f"Wrote {options.path}, of the shape {list(fading.shape)}, with its mean power scaled from {mean_power:.3f}.")
    print(
        f"Use it with: --data.num_clients {options.clients} --model.channel.subchannels {options.subchannels} "
        f"--model.channel.antennas {options.antennas} --model.channel.fading Recorded "
        f"--model.channel.fading.path {options.path}"
    )


if __name__ == "__main__":
    main()

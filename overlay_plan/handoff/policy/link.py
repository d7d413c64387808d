"""From SNR to loss and delay, on an 802.11p link with retries."""

import numpy as np

from overlay_plan.handoff.policy.parameters import PolicyParameters
from overlay_plan.line.model import Floats

AIFS_US, SIFS_US, ACK_US = 9, 32, 20
SLOT_US = 13  # of a 10 MHz channel; the paper gives none
CONTENTION_SLOTS_MIN, CONTENTION_SLOTS_MAX = 15, 1023


def frame_error_rate(snr_db: Floats, parameters: PolicyParameters) -> Floats:
    bits_per_hz = parameters.rate_mbit_s / parameters.bandwidth_mhz
    bit_error_rate = 0.2 * np.exp(1.5 * 10 ** (snr_db / 10) / (1 - 2.0**bits_per_hz))
    return np.asarray(-np.expm1(8 * parameters.packet_bytes * np.log1p(-bit_error_rate)))


def delay_ms(error_rate: Floats, parameters: PolicyParameters) -> Floats:
    """The mean time of a packet, one way.

    A packet that fails every attempt counts with the time that those took. The paper's sum leaves
    it out, which would make a dead link the quickest of all.
    """
    earlier = np.arange(parameters.attempts)
    slots = np.minimum((CONTENTION_SLOTS_MIN + 1) * 2**earlier, CONTENTION_SLOTS_MAX + 1)
    backoff_us = np.where(earlier > 0, slots / 2 * SLOT_US, 0)
    data_us = 8 * parameters.packet_bytes / parameters.rate_mbit_s
    attempt_us = AIFS_US + backoff_us + data_us + SIFS_US + ACK_US
    return np.asarray(parameters.wired_ms + error_rate[..., None] ** earlier @ attempt_us / 1000)

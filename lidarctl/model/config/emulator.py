"""The hidden physics of the emulated rig. Only the emulators read these."""

from typing import Literal, TypeAlias

from pydantic import Field

from lidarctl.model.config.section import Section

FaultKind: TypeAlias = Literal[
    "usb-error", "fifo-overrun", "lost-sync", "garbled-reply", "late-reply", "missing-reply",
    "dropped-link", "tcspc-unplugged", "delayer-unplugged", "detector-unplugged",
    "scanner-unplugged", "underflow", "lost-marker", "doubled-marker", "late-start",
]  # fmt: skip
CardKind: TypeAlias = Literal[
    "x-pcie", "x-usb", "counter-markers", "no-markers", "on-demand", "unipolar"
]


class EmulatorSettings(Section):
    """The emulated instruments' true behaviour, which drivers and inference never see."""

    randomise: bool = Field(
        False, description="Draw every value left at auto, as for a rig that nobody has measured."
    )
    seed: int = Field(0, ge=0, le=2**63 - 1, description="Seeds those draws, and nothing else.")

    time_zero_ps: float | None = Field(
        None, ge=-1e7, le=1e7, description="Arrival from range 0. auto: rig.time_zero_ps."
    )
    gate_offset_ps: float | None = Field(
        None, ge=-1e7, le=1e7, description="Gate's opening at zero delay. auto: delayer.offset_ps."
    )
    rate_error_ppm: float | None = Field(
        None, ge=-5e5, le=5e5, description="True laser rate against laser.rate_mhz. auto: 0."
    )
    pulse_stretch: float | None = Field(
        None, ge=0.1, le=10, description="True pulse width over the configured one. auto: 1."
    )
    jitter_ps: float = Field(
        15, ge=0, le=1e4, description="RMS timing jitter, on top of the pulse's width."
    )
    target_signal_per_pulse: float = Field(
        0.15, ge=0, le=100, description="Return of the flat target used for calibration."
    )

    gain_error_x: float | None = Field(
        None, ge=-0.5, le=1, description="0.02: the first mirror turns 2 % too far. auto: 0."
    )
    gain_error_y: float | None = Field(
        None, ge=-0.5, le=1, description="The same for the second mirror. auto: 0."
    )
    skew_deg: float | None = Field(
        None, ge=-20, le=20, description="How far a column leans right as it rises. auto: 0."
    )

    reflection_per_pulse: float | None = Field(
        None, ge=0, le=100, description="Photons that the bench's own optics send back. auto: 1."
    )
    reflection_m: float | None = Field(
        None, ge=-100, le=100, description="The range that they seem to come from. auto: 0.1."
    )
    reflection_tail_share: float = Field(
        0.25, ge=0, le=1, description="The share of them that comes in an exponential tail."
    )
    reflection_tail_ns: float = Field(1.5, gt=0, le=1000, description="That tail's decay time.")
    bin_ripple: float | None = Field(
        None, ge=0, le=0.2, description="RMS share by which the TCSPC's bins differ. auto: 0.01."
    )
    gate_ripple: float | None = Field(
        None, ge=0, le=0.5, description="Swing of the sensitivity all along a gate. auto: 0.015."
    )
    flicker: float = Field(0, ge=0, le=1, description="The share by which ambient light swings.")
    flicker_hz: float = Field(100, gt=0, le=1e4, description="How often it does.")

    hold_off_ns: float | None = Field(
        None, ge=0, le=1e5, description="The SPAD's dead time. auto: detector.hold_off_ns."
    )
    gate_width_ns: float | None = Field(
        None, gt=0, le=1e5, description="The gate's width. auto: detector.gate_width_ns."
    )
    rearm: Literal["next-gate", "at-once"] = Field(
        "next-gate", description="What the SPAD does when its hold-off ends inside a gate."
    )
    dark_counts_hz: float = Field(100, ge=0, le=1e8, description="Counts with no light.")
    afterpulse_probability: float = Field(
        0.01, ge=0, le=0.5, description="Chance that an avalanche causes one after the hold-off."
    )
    afterpulse_decay_ns: float = Field(
        50, gt=0, le=1e5, description="Mean wait for an afterpulse, from the hold-off's end."
    )
    ringing_ps: float | None = Field(
        None, ge=0, le=1e5, description="How long a gate's sensitivity ripples. auto: 1200."
    )
    ringing_depth: float = Field(
        0.5, ge=0, le=1, description="Share of the sensitivity lost as the gate opens."
    )

    tcspc_dead_time_ns: float | None = Field(
        None, ge=0, le=1e4, description="The PicoHarp's dead time. auto: 87."
    )
    fifo_records: int = Field(262_144, ge=1024, le=2**24, description="Depth of its FIFO.")
    usb_records_per_s: float = Field(5e6, ge=1e4, le=1e9, description="Its read-out rate.")
    short_reads: Literal["early", "blocking"] = Field(
        "blocking",
        description="Whether a FIFO read that is not filled returns early, or is held for 80 ms "
        "as the manual says.",
    )
    blind_start_us: float = Field(
        100,
        ge=0,
        le=300,
        description="Longest time after a start with no photon recorded; each lasts 70 % or more.",
    )
    leftovers: Literal["kept", "cleared-by-start", "cleared-by-stop"] = Field(
        "kept", description="What becomes of records that are still in the FIFO at a stop."
    )
    start_stop_ms: float | None = Field(
        None, ge=0, le=1000, description="Starting plus stopping a measurement. auto: 0.6."
    )
    usb_call_ms: float = Field(0.04, ge=0, le=20, description="Any other call to the PicoHarp.")

    max_delay_ps: int = Field(49_090, ge=1000, le=1_000_000, description="The delayer's maximum.")
    delay_nonlinearity_ps: float = Field(
        25, ge=0, le=1000, description="Largest difference between true and reported delay."
    )
    serial_latency_ms: float | None = Field(
        None, ge=0, le=1000, description="Wait for a serial reply, beyond wire time. auto: 0.3."
    )
    delayer_settle_ms: float | None = Field(
        None, ge=0, le=1000, description="From its reply until it acts. auto: delayer.guard_ms."
    )
    delayer_settling: Literal["old-gate", "no-gate"] = Field(
        "old-gate", description="What the delayer puts out until it acts."
    )
    delayer_local_mode: bool = Field(
        False, description="The delayer's front panel is in charge, so it refuses settings."
    )

    generator: Literal["keysight", "rigol"] | None = Field(
        None, description="Which generator answers. auto: scanner.generator, else keysight."
    )
    generator_load_locked: bool = Field(
        False, description="The generator refuses to leave its 50 Ω load setting."
    )
    generator_coupled: bool = Field(
        True, description="The generator was left with its second channel following the first."
    )
    scanner_latency_ms: float | None = Field(
        None, ge=0, le=1000, description="One update of the generator or NI card. auto: 1."
    )
    card: CardKind = Field("x-pcie", description="Which NI card answers; the first two can sweep.")
    card_restart_ms: float | None = Field(
        None, ge=0, le=1000, description="Restart of its committed tasks. auto: 2, or 20 on USB."
    )
    card_rewrite: Literal["old-samples", "refused", "taken"] = Field(
        "old-samples", description="What becomes of a waveform written to a committed task."
    )
    card_clock_ppm: float = Field(
        50, ge=-1000, le=1000, description="How much faster its clock runs than the PicoHarp's."
    )
    marker_wired: bool = Field(True, description="The marker line reaches the PicoHarp.")
    marker_ringing_ns: float = Field(
        100, ge=0, le=1e4, description="A marker's edge counts again this much later; 0 is never."
    )
    mirror_lag_us: float | None = Field(
        None, ge=0, le=1e6, description="Lag of the mirrors at steady speed. auto: scanner.lag_us."
    )
    mirror_damping: float = Field(0.7, ge=0.2, le=3, description="Damping ratio of their servos.")
    mirror_speed_deg_per_ms: float = Field(
        4, gt=0, le=1e6, description="The mirrors' optical speed in a jump, and their limit."
    )
    mirror_acceleration_deg_per_ms2: float = Field(
        6.7, gt=0, le=1e6, description="Highest acceleration that the mirrors tolerate."
    )
    mirror_turns_per_s: float = Field(
        1000, gt=0, le=1e6, description="Most reversals that the mirrors tolerate."
    )

    stalls_per_s: float = Field(
        0, ge=0, le=50, description="How often each thread stalls, as on a busy PC."
    )
    stall_ms: float = Field(15, ge=0, le=1000, description="How long a stall lasts.")

    fault: FaultKind | None = Field(None, description="A fault to inject. auto: none.")
    fault_after_calls: int = Field(
        0, ge=0, le=10**12, description="How many calls succeed before the fault appears."
    )
    fault_times: int = Field(
        1, ge=0, le=10**12, description="How many calls then fail; 0 is a lasting fault."
    )
    late_reply_ms: float = Field(500, ge=0, le=1e5, description="How late a late reply comes.")
    late_start_ms: float = Field(8, ge=0, le=1000, description="How late a late start returns.")

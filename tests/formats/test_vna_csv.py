"""Sweeps as tables, laid out as analysers and solvers export them."""

import re

import pytest

from controller.formats.vna_csv import read_sweep
from controller.model.errors import InputError

EXPORTS = {
    "pna": "!CSV A.01.01\n!Source: Standard\n\nBEGIN CH1_DATA\nFreq(Hz),S21(DB),S21(DEG)\n1e9,-20,90\n2e9,0,180\nEND\n",
    "fieldfox": "! FILETYPE CSV\n! DATA Freq,S21 Real,S21 Imag\n! FREQ UNIT Hz\nBEGIN\n1e9,0,0.1\n2e9,-1,0\nEND\n",
    "a block a trace": "BEGIN\nFreq(Hz),S21 Log Mag(dB)\n1e9,-20\n2e9,0\nEND\n\n"
    "BEGIN\nFreq(Hz),S21 Phase(°)\n1e9,90\n2e9,180",
    "znb": "# Version 1.00\n#\nfreq[Hz];re:Trc1_S21;im:Trc1_S21;\n1,0E9;0;0,1;\n2,0E9;-1;0;\n",
    "hfss": '"Freq [GHz]","dB(S(2,1)) []","ang_deg(S(2,1)) [deg]"\n1,-20,90\n2,0,180\n',
    "floquet": '"Freq [GHz]","mag(S(Port2:1,Port1:1)) []","ang_rad(S(Port2:1,Port1:1)) [rad]"\n'
    "1,.1,1.570796\n2,1,3.141593",
    "librevna": "Frequency,S11_Real,S11_Imag,S21_Real,S21_Imag\n1e9,0.5,0,0,0.1\n2e9,0.5,0,-1,0\n",
    "scikit-rf": "Freq(MHz)\tS21 Log Mag(dB)\tS21 Phase(deg)\n2000\t0\t180\n1000\t-20\t90\n",
    "cst": '#"Frequency / GHz"\t"S2,1 [Real Part]"\t"S2,1 [Imaginary Part]"\t"Ref.Imp. [Real Part]"\n#---\n'
    "1\t0\t0.1\t50\n2\t-1\t0\t50\n",
    "anritsu": "MS4644B\n!5/4/2024 1:02:03 PM\n!IF.BANDWIDTH: 1KHZ\n!PARAMETER:,S11,S21,B1/A1,S21\n"
    "PNT,FREQ1.GHZ,LOGMAG1,PHASE1.DEG,FREQ2.GHZ,LOGMAG2,PHASE2.DEG,FREQ3.GHZ,LOGMAG3,TIME4.SEC,LOGMAG4\n"
    "1,1,-3,0,1,-20,90,1,-7,0,-50\n2,2,-3,0,2,0,180,2,-7,1e-9,-60\n",
    "anritsu text": "!PARAMETER:\tS21\tS21\r\nPNT\tFREQ1.GHZ\tREAL1\tFREQ3.GHZ\tIMAG3\r\n"
    "1\t1\t0\t1\t0.1\r\n2\t2\t-1\t2\t0\r\n",
    "ads": "freq\tS(1,1)\n1.0E9\t5.0E-1 / 0.0E0\n2.0E9\t5.0E-1 / 0.0E0\n\n"
    "freq\tS(2,1)\n1.0E9\t1.0E-1 / 9.0E1\n2.0E9\t1.0E0 / -1.8E2\n",
    "ads list": "freq S(1,1) S(2,1)\n1000. MHz 0.5 / 0 -20.0 / 90.0\n2.000 GHz 0.5 / 0 0.0 / 180.0\n",
    "ads parts": "freq\tdB(S(2,1))\n1E9\t-2E1\n2E9\t0E0\n\nfreq\tphase(S(2,1))\n1E9\t9E1\n2E9\t1.8E2\n",
    "a row of units": "Frequency,S21,S21 Phase\nMHz,dB,rad\n1000,-20,1.570796\n2000,0,3.141593\n",
    "bars": "f (GHz),|S21|,∠S21 (°)\n1,0.1,90\n2,1,180\n",
    "joined units": "FreqHz,S21MagDb,S21PhaseRad\n1e9,-20,1.570796\n2e9,0,3.141593\n",
    "touchstone": "! saved as .csv\n# GHz S MA R 50\n1,0,0,0.1,90,0,0,0,0\n2,0,0,1,180,0,0,0,0\n",
}


def read(tmp_path, text):
    (tmp_path / "a.csv").write_text(text, encoding="utf-8")
    return read_sweep(tmp_path / "a.csv")


@pytest.mark.parametrize("layout", EXPORTS)
def test_every_layout_gives_the_same_trace(tmp_path, layout):
    sweep = read(tmp_path, EXPORTS[layout])
    assert sweep.frequency_hz.tolist() == [1e9, 2e9]
    assert sweep.s[:, 1, 0] == pytest.approx([0.1j, -1], abs=1e-6)


@pytest.mark.parametrize(
    ("title", "phase", "is_doubted"), [("Phase", 3, True), ("Phase", 30, False), ("Deg", 3, False)]
)
def test_small_phases_with_no_unit_may_be_radians(tmp_path, caplog, title, phase, is_doubted):
    read(tmp_path, f"Frequency,Magnitude,{title}\n1e9,0.5,-1\n2e9,0.5,{phase}\n")
    assert ("if they are radians" in caplog.text) == is_doubted


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Freq(Hz),S21(DB)\n1e9,-20\n", "do not name both the magnitude and the phase"),
        ("Frequency, Formatted Data, Formatted Data\n1e9,-20,0\n", "export the sweep as Touchstone"),
        ("Freq(Hz),Re Z11 (ohm),Im Z11 (ohm)\n1e9,50,0\n", "export the sweep as Touchstone"),
        ("freq\tS(1,1)\n1e9\t0.5 / 10\n2e9\t0.5\n", "line 3: 1 cells under a header of 3"),
        ("1e9,-20,90\n", "no rows under a header such as Freq(Hz),S11(DB),S11(DEG)"),
        ("Time(s),S21(DB),S21(DEG)\n0,-20,90\n", "this is a sweep of time, not of frequency"),
        ("Power(dBm),S21(DB),S21(DEG)\n-10,-20,90\n", "this is a sweep of power, not of frequency"),
        ("Freq(Hz),S21(DB),S21(DEG)\n1e9,-20,90\n2e9,-2", "line 3: 2 cells under a header of 3"),
        ("Freq(Hz),S21(DB),S21(DEG),S21(DB)\n1e9,-20,90,-21\n", "it has two traces of S21"),
    ],
)
def test_what_cannot_be_used_is_named(tmp_path, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(tmp_path, text)

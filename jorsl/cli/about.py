"""What each command says of itself. It is kept apart from their code, so that help loads no library."""

from typing import NamedTuple


class About(NamedTuple):
    module: str
    """In `jorsl.cli`, with a function of the command's name."""
    example: str
    text: str
    """Its first line is the summary."""


COMMANDS = {
    "identify": About(
        "identify",
        "jorsl identify log.csv --inputs Q1,Q2 --outputs T1,T2 --out run",
        """Learn a plant from log files.
        Each row is predicted and then learned from. The process model is printed first: each path's gain, dead time
        and time constants with their 95 % intervals, and notes on what the record does not settle. A sentence follows
        if the free run is poor. Then the one-step error of each output, after the first tenth of the rows, is printed
        beside that of "y stays as it is". So is the error of a free run over the last rows, about three tenths of the
        plant's activity, by the model as it stood before them.""",
    ),
    "validate": About(
        "reports",
        "jorsl validate run/model.npz test.csv",
        """Judge a model on a record.
        The model, frozen, is scored one step ahead and in free run beside the last-value and linear baselines, and
        its residuals are tested.""",
    ),
    "simulate": About(
        "simulate",
        "jorsl simulate run/model.npz plan.csv --out run",
        """Run a model free on a file of inputs, with its band.
        If the file has the model's outputs too, its first rows start the run. Otherwise the run carries on from the
        last row that the model learned. Each output gets a column of the run, and one of its standard deviation.""",
    ),
    "show": About(
        "reports",
        "jorsl show run/model.npz --out run",
        """Describe a model: its process model, and its linear system.
        The process model is the average over the record. It gives each path's gain, dead time and time constants with
        their 95 % intervals, and notes on what the record does not settle. A sentence follows if the free run is poor.
        The linear system is the tangent at one operating point. The figure has the step responses with their
        intervals, the Bode plots and the steady-state curves.""",
    ),
    "stream": About(
        "stream.command",
        "tail -n +1 -f new.csv | jorsl stream run/model.npz",
        """Answer rows on standard input with their predictions, and learn from them.
        A row holds the model's inputs and then its outputs, unless a header line or --inputs and --outputs say
        otherwise. Each gets one line at once: the outputs as they were predicted before the row's own were seen. A
        bad line is reported and treated as missing. A change in the plant is reported on standard error. The model
        is saved as it goes, at the end of the input, and on SIGINT or SIGTERM. If the rows cannot be this model's, by
        their columns or by their clock, the command stops and keeps none of them. With --new it starts with no
        model, and holds the first rows until they can set the lags and the scaling.""",
    ),
    "reproduce": About(
        "reproduce",
        "jorsl reproduce --out figures",
        """Draw Figures 2 to 5 of Sha and Bajic's paper, and print the final errors.""",
    ),
}
LEARNERS = ("auto", "optimal-rate", "gauss-newton", "linear")

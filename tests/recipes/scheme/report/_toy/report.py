"""One card."""

from peerwatt._report.blocks import Card
from peerwatt._report.scheme import SchemeReport
from peerwatt._report.tables import timed


class ToyReport(SchemeReport):
    name = "Toy"
    questions = ("What is the peak?",)

    def cards(self):
        return [Card(self.questions[0], f"{timed(self.result, 'total.csv').total('kw').max():g} kW together")]

    def topics(self):
        return {}


REPORT = ToyReport

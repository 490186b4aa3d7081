"""The report of an evaluation."""

from streamsub.evaluation.record import EvaluationRecord
from streamsub.report import markup
from streamsub.report.page import INSTALL_HINT, drawing
from streamsub.report.tables import Page

_CAPTIONS = {
    "lift": "Rows are in bands of equal exposure, by their prediction. A good model rises steeply, and its "
    "two lines agree.",
    "curve": "The further the curve is from the diagonal, the better the model tells rows apart.",
    "by": "A pattern in the gaps points to a term that the model lacks.",
}


def evaluation_plots(record: EvaluationRecord) -> list[str]:
    return ["lift", *["curve"] * any(record.curves), *["by"] * bool(record.levels)]


def render_evaluation(page: Page, record: EvaluationRecord) -> str:
    figures = drawing("evaluation_figures")

    def plots(*names: str) -> str:
        drawn = (each for each in names if figures and each in evaluation_plots(record))
        found = [markup.figure(x, figures.as_svg(record, x), _CAPTIONS[x]) for x in drawn]
        return markup.grid(found) if found and len(names) > 1 else "".join(found)

    sections = {
        "Warnings": [markup.bullets(record.warnings, "warnings")],
        "Scores": [
            markup.facts(fact for fact in page.facts if fact[0] != "Formula"),
            "" if figures else markup.tag("p", INSTALL_HINT, "remark"),
        ],
        "Lift": [plots("lift", "curve"), markup.table(page.tables[0])],
        f"Actual against expected, by {record.by}": [plots("by"), *map(markup.table, page.tables[1:])],
    }
    return markup.document("Evaluation", record.formula, sections)

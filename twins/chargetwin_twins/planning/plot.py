"""A plan and its scenarios, on one page that needs no network."""

from html import escape

import numpy as np
import pandas as pd
import plotly.graph_objects as go
from plotly.subplots import make_subplots

from ..report.charts import BLUE, ORANGE
from .day_plan import DayPlan

PAGE = """<!doctype html>
<html lang="en"><head><meta charset="utf-8"><title>{title} · chargetwin</title>
<style>
  body {{ font: 15px/1.45 system-ui, sans-serif; color: #1f2933; max-width: 1180px; margin: 20px auto; }}
  .note {{ padding: 8px 12px; border-left: 4px solid #e08a1e; background: #fdf4e6; }}
  table {{ border-collapse: collapse; }}
  th, td {{ padding: 3px 0 3px 24px; border-bottom: 1px solid #e6eaee; text-align: right; }}
  tbody th {{ padding-left: 0; text-align: left; font-weight: normal; }}
</style></head>
<body><h1>{title}</h1>{body}{figure}<h2>Forecasts</h2><ul>{bases}</ul></body></html>
"""


def plan_page(made: DayPlan, title: str, body: str) -> str:
    """`body` is HTML that goes above the plots."""
    panels = [("Power at the PCC, kW", made.scenarios, "hv")]
    if made.soc.size:
        ends = made.soc.index + (made.soc.index[-1] - made.soc.index[0]) / max(len(made.soc) - 1, 1)
        panels.append(("State of charge, %", 100 * made.soc.set_axis(ends), "linear"))
    figure = make_subplots(len(panels), shared_xaxes=True, vertical_spacing=0.05)

    def clock(table: pd.DataFrame) -> list[str]:
        local = pd.DatetimeIndex(table.index).tz_convert(made.facts["timezone"])
        return list(local.strftime("%Y-%m-%d %H:%M"))

    for row, (unit, table, shape) in enumerate(panels, 1):
        for number, weight in made.weights.items():
            trace = go.Scatter(
                x=clock(table),
                y=table[number].tolist(),
                name="Scenarios, darker if more likely",
                legendgroup="scenarios",
                showlegend=row == 1 and number == 0,
                mode="lines",
                line={"color": BLUE, "width": 1, "shape": shape},
                opacity=float(np.clip(0.6 * weight / made.weights.max(), 0.12, 1)),
                hovertemplate=f"scenario {number}, weight {weight:.1%}: %{{y:.1f}}<extra></extra>",
            )
            figure.add_trace(trace, row, 1)
        figure.update_yaxes(title_text=unit, row=row, col=1)
    line = {"color": ORANGE, "width": 2.5, "shape": "hv"}
    figure.add_trace(
        go.Scatter(x=clock(made.plan), y=made.plan["plan.p_kw"].tolist(), name="Plan", line=line), 1, 1
    )
    figure.update_layout(
        template="plotly_white",
        height=340 * len(panels),
        margin={"l": 60, "r": 10, "t": 40, "b": 30},
        legend={"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom"},
    )
    drawn = figure.to_html(
        full_html=False,
        div_id="plan",
        config={"displaylogo": False},
        post_script="document.body.dataset.drawn = 'true';",
    )
    bases = "".join(f"<li>{escape(asset)}: {escape(basis)}" for asset, basis in made.bases.items())
    return PAGE.format(title=escape(title), body=body, figure=drawn, bases=bases or "<li>Single forecasts")

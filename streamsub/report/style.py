"""The report's style sheet."""

STYLE = """
:root { color-scheme: light; }
body { margin: 0; background: #f0f3f6; color: #1f2933;
  font: 15px/1.5 system-ui, -apple-system, "Segoe UI", Roboto, sans-serif; }
main { max-width: 940px; margin: 0 auto; padding: 32px 16px 48px; overflow-wrap: anywhere; }
header { margin: 0 4px 22px; }
h1 { margin: 0 0 6px; font-size: 28px; line-height: 1.2; }
h2 { margin: 0 0 12px; font-size: 18px; }
.brand { margin: 0; color: #0072b2; font-weight: 600; }
.formula { margin: 0; max-height: 7.5em; overflow-y: auto; color: #3e4c59;
  font-family: ui-monospace, Menlo, Consolas, monospace; }
section { margin-bottom: 16px; padding: 20px 24px; background: #fff; border: 1px solid #dde2e8;
  border-radius: 8px; }
section > p:last-child { margin-bottom: 0; }
dl { display: grid; grid-template-columns: 9em 1fr; gap: 4px 16px; margin: 0; }
dt { color: #616e7c; }
dd, ul, figure { margin: 0; }
.notes { padding-left: 20px; }
.warnings { padding: 0; list-style: none; }
.warnings li, .remark { margin: 8px 0 0; padding: 8px 14px; border-left: 4px solid #e69f00;
  background: #fff8e6; }
.remark { margin-top: 14px; border-color: #0072b2; background: #eef6fb; }
figure { overflow-x: auto; }
svg { display: block; width: 100%; min-width: 560px; height: auto; }
.panels { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(340px, 100%), 1fr));
  gap: 20px 24px; align-items: start; }
.panels svg { min-width: 0; max-width: 640px; }
figcaption { margin-top: 4px; color: #616e7c; font-size: 13px; }
summary { margin-top: 10px; color: #0072b2; font-size: 14px; cursor: pointer; }
.table { margin-top: 16px; overflow: auto; }
.long { max-height: 36em; border-bottom: 1px solid #9aa5b1; }
table { width: 100%; border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums; }
th, td { width: 10%; padding: 4px 10px; text-align: right; white-space: nowrap; }
th { position: sticky; top: 0; background: #fff; box-shadow: inset 0 -1px #9aa5b1; font-weight: 600; }
th:first-child, td:first-child { width: 30%; min-width: 8em; text-align: left; white-space: normal; }
tbody tr:nth-child(even) { background: #f5f7fa; }
@media (max-width: 480px) {
  section { padding: 16px 12px; }
  dl { grid-template-columns: 7em 1fr; }
}
@media print {
  body { background: none; }
  section { padding: 0; border: 0; }
  figure { break-inside: avoid; }
  .long, .formula { max-height: none; }
}
"""

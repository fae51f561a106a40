"""
What advertising earns, with carry-over
=======================================

A week's advertising goes on selling in later weeks, and each extra dollar sells less than the last.
The model gives television a carry-over and a saturation, and paid search a plain return. The sales
are simulated, so the estimates can be held against the truth.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.signal import lfilter

from skinv import NewtonInverter
from skinv.plot import FitDisplay


def sales(tv, search, base, tv_most, tv_half, carry_over, search_return):
    # The weeks must be in order: each keeps a share of the stock of the week before.
    stock = lfilter([1 - carry_over], [1, -carry_over], tv)
    return base + tv_most * stock / (stock + tv_half) + search_return * search


rng = np.random.default_rng(0)
on_air = np.repeat(rng.random(39) < 0.4, 4)
weeks = pd.DataFrame({"tv": on_air * rng.uniform(20, 120, 156), "search": rng.uniform(5, 25, 156)})
truth = {"base": 500, "tv_most": 400, "tv_half": 50, "carry_over": 0.6, "search_return": 3}
weeks["sales"] = sales(weeks.tv, weeks.search, **truth) + rng.normal(0, 15, 156)

bounds = {"tv_half": (1, None), "carry_over": (0, 0.99)}
fit = NewtonInverter(sales, bounds=bounds).fit(weeks, weeks.sales)
print(fit.to_frame().assign(truth=truth).round(2))

_, ax = plt.subplots(figsize=(9, 3.6), layout="constrained")
ax.bar(weeks.index, weeks.tv, color="0.7", label="spent on television")
ax.plot(weeks.sales, "k.", ms=4, label="sales")
ax.plot(fit.predict(weeks), label="fit")
ax.set(xlabel="week", ylabel="thousand dollars")
ax.legend(ncols=3, loc=(0.2, 0.3))

# %%
# ``derive`` carries the errors over to the numbers that a planner asks for.
answers = fit.derive(
    half_life_in_weeks=lambda carry_over: np.log(0.5) / np.log(carry_over),
    next_tv_dollar_at_40=lambda tv_most, tv_half: tv_most * tv_half / (40 + tv_half) ** 2,
)
for name, answer in answers.items():
    print(f"{name}: {answer.value:.2f}, between {answer.low:.2f} and {answer.high:.2f}")

FitDisplay.from_estimator(fit, weeks, weeks.sales)
plt.show()

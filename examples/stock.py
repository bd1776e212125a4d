"""An AbstractModel. Run: pyomo solve --solver=zoutendijk_cc --summary examples/stock.py examples/stock.dat"""

import pyomo.environ as pyo

from pyomo_chance import Normal, RandomParam

model = pyo.AbstractModel()
model.stores = pyo.Set()
model.price = pyo.Param(model.stores)
model.mean = pyo.Param(model.stores)
model.cov = pyo.Param(model.stores, model.stores)
model.level = pyo.Param()

model.stock = pyo.Var(model.stores, within=pyo.NonNegativeReals)
model.demand = RandomParam(model.stores, distribution=lambda m: Normal(m.mean, cov=m.cov))


@model.ChanceConstraint(probability=lambda m: m.level)
def service(m):
    return {store: m.stock[store] >= m.demand[store] for store in m.stores}


@model.Objective()
def cost(m):
    return pyo.sum_product(m.price, m.stock)

# @package _global_
defaults: [override /model: neural]
model: {manifold: 2, observe: [0], inputs: {u: 1}, horizon: 5, hidden: 2}
dataset: {path: long.csv, time: t, ys: y, us: {u: u}}
trainer: {max_epochs: 0}

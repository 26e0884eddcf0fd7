"""Our own ways to sample. `sample` is BlackJAX's NUTS with a warm-up that stops itself.

1. A chain that starts on a steep wall walks uphill by the signs of its gradient. It stops well
   short of a mode.
2. While the chains travel, each has its own scales and step size. Trees start at depth 3, and may
   deepen by one every 40 steps.
3. Once the log densities are level and agree, the chains pool their draws and gradients, each
   centred on its own mean.
4. Older draws give the metric its directions and newer ones their lengths, so it stays near the
   diagonal unless held-out draws bear out more.
5. It has settled when the chains overlap and it has ceased to change. The less Gaussian the target,
   the more draws that takes. A last stretch tunes the step size, and the kernel is then fixed.

On a roughly Gaussian target the trees are then cut off at about a quarter of a period, where both a
draw and its square are nearly independent of the last.
"""

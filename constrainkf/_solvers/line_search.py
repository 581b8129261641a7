"""Constants of backtracking line searches (Nocedal and Wright, Numerical Optimization, ch. 3)."""

# Armijo's condition: a step must win this fraction of the decrease that its model predicts.
ARMIJO = 1e-4
# A step that still fails at a millionth of its length has the wrong direction.
HALVINGS = 20

"""The paper's iteration: sample under the policy, regress backward, and change the drift."""

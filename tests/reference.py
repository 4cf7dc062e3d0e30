"""The paper's own matrices, and textbook RLS and Kalman filters, in plain NumPy. Nothing here comes from jorsl."""

import numpy as np


def matrices(params):
    """W, of shape (HN, IN + 1), and V, of shape (HN + 1, ON), each with its biases first."""
    hidden, output = params.layers
    return np.column_stack([hidden.bias, hidden.weight]), np.column_stack([output.bias, output.weight]).T


def forward(W, V, x, u0=1.0):
    """Section 2: x with x₀ = 1, S, the matrices S̄′ and F′, and ŷ."""
    x = np.r_[1, x]
    s = np.tanh(W @ x / u0)
    S = np.r_[1, s]
    y_hat = np.tanh(V.T @ S / u0)
    return x, S, np.diag((1 - s**2) / u0), np.diag((1 - y_hat**2) / u0), y_hat


def variable_forgetting(tau):
    """Section 3.5, as a function from each e in turn to λ₁ λ₂."""
    alpha, startup, s_f = np.exp(-1 / tau), 0.0, None

    def factor(e):
        nonlocal startup, s_f
        startup = alpha * startup + 1 - alpha
        before = e @ e if s_f is None else s_f
        s_f = (tau - 1) / tau * before + e @ e / tau
        return startup * before / s_f

    return factor


def sha_bajic(W, V, inputs, targets, forgetting, u0=1.0):
    """Equations (2) to (7): the last W and V, and each step's η* and λ."""
    grad_W, grad_V, rates, factors = np.zeros_like(W), np.zeros_like(V), [], []
    for row, y in zip(inputs, targets, strict=True):
        x, S, dS, dF, y_hat = forward(W, V, row, u0)
        e, V_bar = y - y_hat, V[1:]
        lam = forgetting(e)
        epsilon = dF @ (grad_V.T @ S + V_bar.T @ dS @ grad_W @ x)
        zeta = dF @ (S @ S * np.eye(len(y)) + V_bar.T @ dS @ dS @ V_bar * (x @ x)) @ dF
        change = zeta @ e - lam * epsilon
        eta = change @ e / (change @ change)
        grad_V = lam * grad_V - np.outer(S, e) @ dF
        grad_W = lam * grad_W - np.outer(dS @ V_bar @ dF @ e, x)
        V, W = V - eta * grad_V, W - eta * grad_W
        rates.append(eta)
        factors.append(lam)
    return W, V, np.array(rates), np.array(factors)


def rls(x, y, forgetting, prior):
    """The one-step errors and last weights of RLS from zero; `prior` is the covariance at the first sample."""
    P, w, errors = prior * np.eye(x.shape[1]), np.zeros((x.shape[1], y.shape[1])), []
    for h, target in zip(x, y, strict=True):
        errors.append(target - h @ w)
        gain = P @ h / (1 + h @ P @ h)
        w = w + np.outer(gain, errors[-1])
        P = (P - np.outer(gain, h @ P)) / forgetting
        P = (P + P.T) / 2
    return np.array(errors), w


def relaxed_nlms(x, y):
    """docs/algorithm.md's self-tuning step on a linear model with one output, where η* = 1/xᵀx: weights and rates."""
    w, m, r, log_rate, recent, usual, rates = np.zeros(x.shape[1]), np.zeros(x.shape[1]), 0, 0, 0, 0, []
    for t, (h, target) in enumerate(zip(x, y, strict=True), 1):
        e = target - h @ w
        g, eta = -e * h, 1 / (h @ h)
        log_rate += (np.log(eta) - log_rate) / min(t, 300)
        recent += (e**2 - recent) / min(t, 20)
        usual += (e**2 - usual) / min(t, 300)
        if t > 1:
            r = np.clip(r - 0.2 * g @ m / np.sqrt((g @ g) * (m @ m)), np.log(0.005), np.log(1.25))
        rho = min(max(np.exp(r) * np.sqrt(np.exp(log_rate) / eta), 1 - 1.5 * usual / recent), 1.25)
        m = m - rho * eta * g - 1.5 * rho * g * (g @ m) / (g @ g)
        w = w - rho * eta * g
        rates.append(rho * eta)
    return w, np.array(rates)


def kalman_filter(f, g, z, P, Q, R, inputs, outputs):
    """The extended Kalman filter, with all outputs at once and Jacobians by complex steps.

    It returns the last predicted z and P, and each row's ŷ. Outputs that are NaN are left out.
    """

    def jacobian(function, z, u):
        return np.column_stack([function(z + 1e-30j * unit, u).imag for unit in np.eye(len(z))]) / 1e-30

    predictions = []
    for u, y in zip(inputs, outputs, strict=True):
        predictions.append(g(z, u))
        seen = np.isfinite(y)
        H = jacobian(g, z, u)[seen]
        K = P @ H.T @ np.linalg.inv(H @ P @ H.T + R[np.ix_(seen, seen)])
        z = z + K @ (y - predictions[-1])[seen]
        P = P - K @ H @ P
        F = jacobian(f, z, u)
        z = f(z, u)
        P = F @ P @ F.T + Q
    return z, P, np.array(predictions)

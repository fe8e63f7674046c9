"""The fixed wording of the methods section. A reference is listed where its citation occurs."""

METHODS = {
    "mmrm": (
        "Mixed model",
        "The mixed model for repeated measures (MMRM) is a multivariate normal linear model of a "
        "subject's observed values, and is valid if values are missing at random (MAR) given the "
        "model's terms and the observed outcomes. Lags in a structured covariance count visits, "
        "not time.",
    ),
    "mmrm:kenward-roger": (
        "Kenward-Roger",
        "Standard errors and degrees of freedom follow Kenward and Roger (1997), in the linear "
        "form, which leaves out second derivatives of the covariance, and with the observed "
        "information.",
    ),
    "mmrm:satterthwaite": (
        "Satterthwaite",
        "Standard errors are model-based. Degrees of freedom are Satterthwaite's, from the "
        "observed information of the covariance parameters.",
    ),
    "mmrm:sandwich": (
        "Sandwich variance",
        "Standard errors are empirical, without a small-sample correction, and degrees of freedom "
        "follow Bell and McCaffrey (2002).",
    ),
    "imputation": (
        "Imputation",
        "A mixed model is fitted to the observed values, less those that follow an event whose "
        "strategy is not MAR. It gives each subject a mean in its own arm and in the control arm, "
        "which the strategy combines as in Carpenter et al. (2013). With a covariance for each "
        "arm, a reference-based strategy takes the regression on earlier values from the control "
        "arm, unless stated otherwise. All missing values of a subject are imputed together, "
        "given its observed values. Subjects without an event are imputed under MAR. Each visit "
        "of the completed data is analysed by one least-squares ANCOVA that holds all arms.",
    ),
    "conditional-mean": (
        "Conditional mean imputation",
        "Each missing value is replaced by its conditional mean at the fitted parameters, as in "
        "Wolbers et al. (2022). The estimate has no Monte Carlo error.",
    ),
    "conditional-mean:jackknife": (
        "Jackknife",
        "Fit, imputation and analysis are repeated without each of the n subjects. The variance "
        "is (n − 1)/n times the sum of squared deviations of the n estimates; limits and tests "
        "use the normal distribution.",
    ),
    "conditional-mean:bootstrap": (
        "Bootstrap",
        "Fit, imputation and analysis are repeated in samples of subjects drawn with replacement "
        "within each arm. The standard error is the SD of the B estimates. Limits are normal "
        "unless the analysis is named percentile or BCa (Efron and Tibshirani 1993); those use "
        "the quantile at position (B + 1)q, and their p-value is the level at which a limit meets "
        "the null.",
    ),
    "multiple-imputation:rubin": (
        "Multiple imputation",
        "Each of M imputations is a random draw from the conditional distribution. By the rules "
        "of Rubin (1987), the variance is the mean complete-data variance plus (1 + 1/M) times "
        "the variance between imputations. Where covariates interact with the arm, the "
        "complete-data variance includes that of the covariates' means. Degrees of freedom are "
        "those of Barnard and Rubin (1999) unless stated otherwise.",
    ),
    "draws:bayes": (
        "Bayesian draws",
        "The coefficients have a flat prior. An unstructured covariance over J visits has an "
        "inverse-Wishart prior with J + 2 degrees of freedom and the fitted covariance as its "
        "scale, and is sampled by data augmentation. In any other structure each variance has a "
        "scaled inverse chi-square prior with 3 degrees of freedom and its fitted value as scale, "
        "each correlation a uniform prior, and sampling is by Metropolis steps. Mixing is judged "
        "by R-hat and the bulk effective sample size of Vehtari et al. (2021).",
    ),
    "draws:bootstrap": (
        "Approximate Bayes",
        "Each imputation takes its parameters from a fit to a bootstrap sample drawn within each "
        "arm, and imputes the original subjects.",
    ),
    "draws:fixed": (
        "Fixed parameters",
        "All imputations use the fitted parameters. Their uncertainty is then missing from the "
        "variance between imputations.",
    ),
    "multiple-imputation:von-hippel": (
        "Bootstrap, then impute",
        "Each bootstrap sample, drawn within each arm, is fitted and then imputed several times at "
        "random. The variance and its degrees of freedom come from the mean squares between and "
        "within samples, as in von Hippel and Bartlett (2021).",
    ),
    "distributional": (
        "Distributional imputation",
        "Each missing value is drawn M times at the fitted parameters, and all draws enter one set "
        "of estimating equations with weight 1/M, as in Liu et al. (2023).",
    ),
    "distributional:weighted-bootstrap": (
        "Weighted bootstrap",
        "Each replicate gives the subjects random weights with mean and variance 1, refits the "
        "model, and reweights the same draws by the ratio of their densities at the analysed "
        "visit. The variance is the replicates' spread about the estimate, and limits are normal.",
    ),
    "distributional:sandwich": (
        "Sandwich variance of distributional imputation",
        "The variance is the sum of the subjects' squared influences on the stacked estimating "
        "equations of the imputation model and the estimand, each found as the derivative of the "
        "estimate in the subject's weight. Limits are normal.",
    ),
    "estimands": (
        "Responders and distributions",
        "These are estimated in each arm without adjustment. A threshold that is met exactly "
        "counts as reached. The quantile at q is the least value at which the distribution "
        "function is at least q. For Rubin's rules, proportions have the binomial variance, and "
        "quantiles the large-sample variance with a Gaussian kernel estimate of the density. "
        "Where tied values make a quantile move in steps, its standard error by any method is at "
        "least the longer side of its 95% limits from the observed values' ranks, over 1.96.",
    ),
    "robust": (
        "Robust analysis",
        "As in Liu et al. (robust analyses), each visit is regressed on the covariates and the "
        "earlier visits, in the control arm for CR and in the subject's own arm for MAR, and "
        "missing values are replaced in turn by their predictions. Huber's threshold is 1.345 "
        "scales. In these regressions the scale is the median absolute residual over 0.6745 "
        "(MAD); in the analysis model it is that, or the SD of the completed outcome. A leverage "
        "weight multiplies the loss in the imputation by (1 − (u/ν)²)³, or by 0 beyond ν, where "
        "u² is the squared distance of the history's continuous part, by the reweighted minimum "
        "covariance determinant, over its dimension. The variance is by linearisation of the "
        "stacked equations at fixed scales, or by a bootstrap within each arm; both hold the "
        "leverage weights fixed.",
    ),
    "tipping": (
        "Tipping points",
        "A delta is added to imputed values after imputation, and to any delta that the starting "
        "analysis has. The causal model of White et al. "
        "(2020) takes the place of the strategy when k0 or k1 is varied. Every cell equals a "
        "separate analysis with the same fits and draws. A tipping point is the root at which a "
        "confidence limit meets the null value, found between grid points; its Monte Carlo error "
        "is that of the limit divided by the limit's slope.",
    ),
    "monte-carlo": (
        "Monte Carlo errors",
        "The error of a mean over imputations is their SD over the root of their number. All other "
        "errors come from a jackknife that leaves out, in turn, each of up to 20 groups of "
        "imputations or replicates.",
    ),
    "diagnostics": (
        "Diagnostics",
        "The least-squares residuals of each sequential regression are tested by the Shapiro-Wilk "
        "test and by the symmetry test of Miao et al. (2006).",
    ),
}

STRATEGY_TEXTS = {
    "mar": "the mean is that of the subject's own arm.",
    "j2r": "the mean is that of the control arm.",
    "cr": "the mean is that of the control arm, at earlier visits too.",
    "cir": "the mean changes as the control arm's does, so the effect reached is kept.",
    "lmcf": "the mean stays at its value at the visit before the event, in every arm.",
    "causal": (
        "the mean is that of the control arm, plus the effect at the visit before the event times "
        "k0, times k1 for each unit of time since, as in White et al. (2020). Time is counted in "
        "visits unless the plan gives times."
    ),
    "rtb": (
        "the score is normal with the mean and variance of baseline in the subject's arm, given "
        "the model's other subject-level covariates, whatever the subject's own baseline and "
        "history, as in Liu et al. (2023). Under Bayesian draws, these moments come from a "
        "Bayesian bootstrap."
    ),
    "washout": (
        "in an active arm the score is normal with the mean and variance of baseline in that arm, "
        "given the other subject-level covariates; the control arm is MAR, as in Liu et al. (2023)."
    ),
}

REFERENCES = {
    "Barnard and Rubin (1999)": (
        "Barnard J, Rubin DB (1999). Small-sample degrees of freedom with multiple imputation. "
        "Biometrika 86, 948–955."
    ),
    "Bell and McCaffrey (2002)": (
        "Bell RM, McCaffrey DF (2002). Bias reduction in standard errors for linear regression "
        "with multi-stage samples. Survey Methodology 28, 169–181."
    ),
    "Carpenter et al. (2013)": (
        "Carpenter JR, Roger JH, Kenward MG (2013). Analysis of longitudinal trials with protocol "
        "deviation: a framework for relevant, accessible assumptions, and inference via multiple "
        "imputation. Journal of Biopharmaceutical Statistics 23, 1352–1371."
    ),
    "Efron and Tibshirani 1993": (
        "Efron B, Tibshirani RJ (1993). An Introduction to the Bootstrap. Chapman and Hall."
    ),
    "Kenward and Roger (1997)": (
        "Kenward MG, Roger JH (1997). Small sample inference for fixed effects from restricted "
        "maximum likelihood. Biometrics 53, 983–997."
    ),
    "Liu et al. (2023)": (
        "Liu S, Yang S, Zhang Y, Liu G (2023). Sensitivity analyses in longitudinal clinical "
        "trials via distributional imputation. Statistical Methods in Medical Research 32, "
        "181–194."
    ),
    "Liu et al. (robust analyses)": (
        "Liu S, Zhang Y, Golm GT, Liu G, Yang S. Robust analyses for longitudinal clinical trials "
        "with missing and non-normal continuous outcomes. Preprint."
    ),
    "Miao et al. (2006)": (
        "Miao W, Gel YR, Gastwirth JL (2006). A new test of symmetry about an unknown median. In "
        "Random Walk, Sequential Analysis and Related Topics, 199–214. World Scientific."
    ),
    "Rubin (1987)": "Rubin DB (1987). Multiple Imputation for Nonresponse in Surveys. Wiley.",
    "Vehtari et al. (2021)": (
        "Vehtari A, Gelman A, Simpson D, Carpenter B, Bürkner PC (2021). Rank-normalization, "
        "folding, and localization: an improved R-hat for assessing convergence of MCMC. Bayesian "
        "Analysis 16, 667–718."
    ),
    "von Hippel and Bartlett (2021)": (
        "von Hippel PT, Bartlett JW (2021). Maximum likelihood multiple imputation: faster "
        "imputations and consistent standard errors without posterior draws. Statistical Science "
        "36, 400–420."
    ),
    "White et al. (2020)": (
        "White I, Joseph R, Best N (2020). A causal modelling framework for reference-based "
        "imputation and tipping point analysis in clinical trials with quantitative outcome. "
        "Journal of Biopharmaceutical Statistics 30, 334–350."
    ),
    "Wolbers et al. (2022)": (
        "Wolbers M, Noci A, Delmar P, Gower-Page C, Yiu S, Bartlett JW (2022). Standard and "
        "reference-based conditional mean imputation. Pharmaceutical Statistics, "
        "doi:10.1002/pst.2234."
    ),
}

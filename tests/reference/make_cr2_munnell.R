# clubSandwich's CR2 for two-way fixed effects and for pooled CCE, each as one regression.
# Usage: Rscript make_cr2_munnell.R munnell.csv, where that file is linearmodels' Munnell data.
library(clubSandwich)

raw <- read.csv(commandArgs(trailingOnly = TRUE)[1])
whole <- with(raw, data.frame(
  y = log(GSP), pcap = log(P_CAP), pc = log(PC), emp = log(EMP), unemp = UNEMP,
  i = match(STATE, unique(STATE)) - 1, t = YR - min(YR)
))
regressors <- c("pcap", "pc", "emp", "unemp")
rows <- list()
for (unbalanced in 0:1) {
  d <- whole
  if (unbalanced) d <- subset(d, (5 * i + 3 * t) %% 29 != 0 & !(i %% 6 == 0 & t < 2))
  averages <- scale(sapply(c("y", regressors), function(name) ave(d[[name]], d$t)))
  fits <- list(
    PCIFE = lm(y ~ pcap + pc + emp + unemp + factor(i) + factor(t), d),
    CCE = lm(y ~ pcap + pc + emp + unemp + factor(i) + factor(i):averages, d)
  )
  for (model in names(fits)) for (n_clusters in c(48, 12)) {
    cov <- vcovCR(fits[[model]], d$i %% n_clusters, "CR2")
    each <- coef_test(fits[[model]], cov, coefs = regressors)
    joint <- Wald_test(fits[[model]], constrain_zero(c("pcap", "pc", "unemp")), cov, test = "HTZ")
    rows[[length(rows) + 1]] <- data.frame(
      model, unbalanced, n_clusters, variable = regressors, coef = each$beta, std_error = each$SE,
      df = each$df_Satt, joint_stat = joint$Fstat, joint_df = joint$df_denom
    )
  }
}
write.csv(format(do.call(rbind, rows), digits = 12), "cr2_munnell.csv", row.names = FALSE, quote = FALSE)

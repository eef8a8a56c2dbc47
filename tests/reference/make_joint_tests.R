# Writes joint_tests.csv. Run from the project's root: Rscript tests/reference/make_joint_tests.R
library(clubSandwich)
library(splines)
data <- subset(read.csv("pife/datasets/gapminder.csv"), continent == "Europe")
countries <- data[!duplicated(data$country), ]
basis <- cbind(bs(countries$lat, df = 5, intercept = TRUE), bs(countries$lon, df = 4))
data$basis <- basis[match(data$country, countries$country), ]
data$late <- log(data$pop) * (data$year > 1980)
fit <- lm(life ~ 0 + log(gdp) + log(pop) + late + basis:factor(year), data)
cov <- vcovCR(fit, cluster = data$country, type = "CR2")
tests <- lapply(list(1:2, 2:3, 1:3), function(which) {
  test <- Wald_test(fit, constrain_zero(which), cov, test = "HTZ")
  data.frame(zero = paste(which, collapse = " "), stat = test$Fstat,
             df_denom = test$df_denom, pval = test$p_val)
})
write.csv(do.call(rbind, tests), "tests/reference/joint_tests.csv", row.names = FALSE)

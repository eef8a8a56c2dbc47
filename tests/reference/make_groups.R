# Writes groups.csv and plain_cd.csv. Run from the project's root: Rscript tests/reference/make_groups.R
library(clubSandwich)
library(plm)
library(splines)
data <- subset(read.csv("pife/datasets/gapminder.csv"), continent %in% c("Europe", "Americas"))
countries <- data[!duplicated(data$country), ]
basis <- cbind(bs(countries$lat, df = 6, intercept = TRUE), bs(countries$lon, df = 5))
i <- match(data$country, countries$country) - 1
t <- (data$year - 1952) / 5
data$basis <- basis[i + 1, ]
data$region <- paste(data$continent, floor(data$lat / 15))
data$w <- 1 + i %% 3 + (t %% 2) / 2
data$t <- t
kept <- (5 * i + 3 * t) %% 11 != 0 & !(i %% 6 == 0 & t < 3)
effects <- c(none = "", entity = "+ country", trends = "+ country + country:t")
cases <- expand.grid(effects = names(effects), gaps = 0:1, weights = 0:1, stringsAsFactors = FALSE)
rows <- lapply(split(cases, seq_len(nrow(cases))), function(case) {
  sample <- if (case$gaps) data[kept, ] else data
  terms <- paste("~ 0 + log(gdp) + log(pop) + basis:factor(year)", effects[case$effects])
  # Weighted least squares is least squares on rows times the root of their weight.
  scale <- sqrt(sample$w)^case$weights
  x <- model.matrix(as.formula(terms), sample) * scale
  x <- x[, with(qr(x), sort(pivot[seq_len(rank)]))]
  fit <- lm(I(sample$life * scale) ~ 0 + x)
  cov <- vcovCR(fit, cluster = sample$region, type = "CR2")
  each <- coef_test(fit, cov, coefs = 1:2)
  joint <- Wald_test(fit, constrain_zero(1:2), cov, test = "HTZ")
  data.frame(case, variable = c("gdp", "pop"), coef = each$beta, se = each$SE, df = each$df_Satt,
             joint_stat = joint$Fstat, joint_df = joint$df_denom, row.names = NULL)
})
write.csv(do.call(rbind, rows), "tests/reference/groups.csv", row.names = FALSE)

cd <- sapply(list(data, data[kept, ]), function(sample) {
  panel <- pdata.frame(sample[c("country", "year", "life", "gdp")], c("country", "year"))
  within <- plm(life ~ log(gdp), panel, model = "within")
  unname(c(pcdtest(panel$gdp)$statistic, pcdtest(within)$statistic))
})
write.csv(data.frame(gaps = 0:1, column = cd[1, ], residuals = cd[2, ]),
          "tests/reference/plain_cd.csv", row.names = FALSE)

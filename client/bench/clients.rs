//! `--clients best`: how many transactions at once suit a peer.
//!
//! A server with a process for each connection, or one whose transactions abort each other, commits
//! more when it is given fewer. Its users would put a pool in front of it, so a comparison does too.

use anyhow::Result;

/// One short trial is noisy, so this many of the best counts get a second.
const FINALISTS: usize = 3;

/// The count with the highest rate, out of `sessions` and the powers of two below it.
pub(super) async fn best(
    sessions: u32,
    mut rate_with: impl AsyncFnMut(u32) -> Result<f64>,
) -> Result<u32> {
    let fewer = (0..sessions.next_power_of_two().ilog2()).rev().map(|power| 1 << power);
    let mut rates = Vec::new();
    for clients in [sessions].into_iter().chain(fewer) {
        rates.push((clients, rate_with(clients).await?));
    }
    let rank = |rates: &mut Vec<(u32, f64)>| rates.sort_by(|a, b| b.1.total_cmp(&a.1));
    rank(&mut rates);
    rates.truncate(FINALISTS);
    for (clients, rate) in &mut rates {
        *rate += rate_with(*clients).await?;
    }
    rank(&mut rates);
    Ok(rates[0].0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn one_lucky_trial_does_not_decide() {
        let mut tried = Vec::new();
        let rate_with = async |clients: u32| {
            let is_lucky = clients == 16 && !tried.contains(&16);
            tried.push(clients);
            Ok(if is_lucky { 105.0 } else { 100.0 - 3.0 * f64::from(clients.abs_diff(4)) })
        };
        assert_eq!(best(24, rate_with).await.unwrap(), 4);
        assert_eq!(tried, [24, 16, 8, 4, 2, 1, 16, 4, 2]);
        assert_eq!(best(1, async |_| Ok(0.0)).await.unwrap(), 1);
    }
}

//! The table that the stores' benchmarks print.

/// Runs the contestants in turn, round after round, and prints one row. Each cell has a contestant's median, and half
/// the distance between its quartiles as a percentage. A median of NaN leaves the cell empty.
pub fn print_row<const N: usize>(label: &str, rounds: usize, contestants: [&dyn Fn() -> f64; N]) {
    let rounds: Vec<[f64; N]> = (0..rounds).map(|_| contestants.map(|contestant| contestant())).collect();
    let cell = |contestant: usize| {
        let mut rates: Vec<f64> = rounds.iter().map(|round| round[contestant]).collect();
        rates.sort_by(f64::total_cmp);
        let [low, median, high] = [1, 2, 3].map(|quarter| rates[quarter * rates.len() / 4]);
        if median.is_nan() {
            return String::new();
        }
        format!("{median:.*} ±{:.0}%", if median < 100.0 { 2 } else { 0 }, 50.0 * (high - low) / median)
    };
    println!("| {label} | {} |", (0..N).map(cell).collect::<Vec<_>>().join(" | "));
}

/// Prints the head of a table.
pub fn print_head(titles: &[&str]) {
    println!("| {} |\n|{}", titles.join(" | "), " --- |".repeat(titles.len()));
}

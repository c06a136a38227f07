use crate::model::region::{self, PARTITIONS, Partition};
use crate::model::{Problem, Result};
use crate::terminal::output;

/// List the AWS regions that credkeep knows
#[derive(clap::Args)]
#[command(after_help = "Example:\n  credkeep regions --partition aws-us-gov")]
pub struct Args {
    /// Only those of this partition
    #[arg(long)]
    partition: Option<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<()> {
    if let Some(unknown) = args.partition.as_deref().filter(|id| Partition::named(id).is_none()) {
        let known: Vec<_> = PARTITIONS.iter().map(|partition| partition.id).collect();
        return Err(Problem::invalid(
            format!("\"{unknown}\" is not a partition"),
            format!("choose from {}", known.join(", ")),
        ));
    }
    let regions: Vec<_> = region::all()
        .filter(|region| args.partition.as_deref().is_none_or(|id| id == region.partition))
        .collect();
    if args.json {
        output::json(&regions);
    } else {
        output::table(
            &regions
                .iter()
                .map(|it| [it.id, it.name, it.partition].map(Into::into).into())
                .collect::<Vec<_>>(),
        );
    }
    Ok(())
}

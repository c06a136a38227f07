//! Pages of the AWS console.

use super::region::Partition;
use super::{Problem, Result, text};

/// Names that may stand alone after `console`. Any other word there is taken for an id, since a
/// slip in one must not open the console as somebody else.
const SERVICES: [&str; 40] = [
    "acm",
    "apigateway",
    "athena",
    "backup",
    "batch",
    "bedrock",
    "billing",
    "cloudformation",
    "cloudfront",
    "cloudshell",
    "cloudtrail",
    "cloudwatch",
    "codebuild",
    "codepipeline",
    "cognito",
    "config",
    "dynamodb",
    "ec2",
    "ecr",
    "ecs",
    "efs",
    "eks",
    "elasticache",
    "events",
    "glue",
    "iam",
    "kinesis",
    "kms",
    "lambda",
    "organizations",
    "rds",
    "route53",
    "s3",
    "sagemaker",
    "secretsmanager",
    "sns",
    "sqs",
    "states",
    "systems-manager",
    "vpc",
];

pub fn is_service(word: &str) -> bool {
    SERVICES.contains(&word)
}

pub fn is_url(word: &str) -> bool {
    word.contains("://")
}

fn domain(region: &str) -> Option<&'static str> {
    Some(match Partition::of_region(region)?.id {
        "aws" => "console.aws.amazon.com",
        "aws-cn" => "console.amazonaws.cn",
        "aws-us-gov" => "console.amazonaws-us-gov.com",
        "aws-eusc" => "console.amazonaws-eusc.eu",
        "aws-iso" => "console.c2shome.ic.gov",
        "aws-iso-b" => "console.sc2shome.sgov.gov",
        "aws-iso-e" => "console.csphome.adc-e.uk",
        "aws-iso-f" => "console.csphome.hci.ic.gov",
        _ => return None,
    })
}

/// The page of a service, or a URL that is in the console of the region's partition.
pub fn page(place: Option<&str>, region: &str) -> Result<String> {
    let domain = domain(region).ok_or_else(|| {
        Problem::invalid(format!("{region} is not AWS's, so it has no console"), "give --region")
    })?;
    let place = place.unwrap_or("console");
    if !place.is_empty() && place.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-') {
        let service = place.to_ascii_lowercase();
        return Ok(format!("https://{region}.{domain}/{service}/home?region={region}"));
    }
    let is_console = |url: &url::Url| {
        let above = url.host_str().and_then(|host| host.strip_suffix(domain));
        above.is_some_and(|labels| labels.is_empty() || labels.ends_with('.'))
            && (url.scheme(), url.port(), url.username(), url.password())
                == ("https", None, "", None)
    };
    url::Url::parse(place).ok().filter(is_console).map(Into::into).ok_or_else(|| {
        let message =
            format!("\"{}\" is no page of this profile's console", text::excerpt(place, 60));
        Problem::invalid(message, format!("name a service, as s3, or a URL at https://{domain}"))
    })
}

//! Finds a permission set by its name or ARN. The listing has only ARNs, so each name costs one call, once.

use futures_util::{StreamExt, stream};
use serde_json::{Value, json};

use super::client::{CONCURRENT_CALLS, CenterClient, SSO, text};
use crate::domain::provisioning::permission_names::PermissionNames;
use crate::domain::provisioning::progress::TargetError;
use crate::error::quote;

#[derive(Default)]
pub struct PermissionSets {
    arns: Option<Vec<String>>,
    /// These outlast the client, so a search that runs out of time is continued by the next one.
    pub names: PermissionNames,
}

impl PermissionSets {
    /// Returns the permission set's ARN.
    pub async fn find(
        &mut self,
        client: &CenterClient<'_>,
        name_or_arn: &str,
    ) -> Result<String, TargetError> {
        let instance = client.instance().await?.arn;
        let arns = match self.arns.take() {
            Some(known) => known,
            None => {
                let listed = list(client, &instance).await?;
                self.names.keep_only(&listed);
                listed
            }
        };
        let (arns, names) = (&*self.arns.insert(arns), &mut self.names);
        let is_wanted = |arn: &&String| *arn == name_or_arn || names.get(arn) == Some(name_or_arn);
        if let Some(arn) = arns.iter().find(is_wanted) {
            return Ok(arn.clone());
        }
        let unnamed: Vec<_> = arns
            .iter()
            .filter(|arn| !name_or_arn.starts_with("arn:") && names.get(arn).is_none())
            .map(|arn| describe(client, &instance, arn))
            .collect();
        let mut described = stream::iter(unnamed).buffered(CONCURRENT_CALLS);
        while let Some(answer) = described.next().await {
            let Some((arn, name)) = answer? else { continue };
            names.insert(arn, &name);
            if name == name_or_arn {
                return Ok(arn.into());
            }
        }
        Err(TargetError::permanent(format!(
            "Identity Center has no permission set {}",
            quote(name_or_arn)
        )))
    }
}

async fn list(client: &CenterClient<'_>, instance: &str) -> Result<Vec<String>, TargetError> {
    let input = json!({"InstanceArn": instance, "MaxResults": 100});
    let listed = client
        .all(&SSO, "ListPermissionSets", input, "PermissionSets")
        .await?;
    let arns = listed.iter().filter_map(Value::as_str);
    Ok(arns.map(String::from).collect())
}

/// Returns the ARN with its name, or `None` if the permission set was deleted after it was listed.
pub async fn describe<'a>(
    client: &CenterClient<'_>,
    instance: &str,
    arn: &'a str,
) -> Result<Option<(&'a str, String)>, TargetError> {
    let input = json!({"InstanceArn": instance, "PermissionSetArn": arn});
    match client.call(&SSO, "DescribePermissionSet", &input).await {
        Err(failure) if failure.is_not_found() => Ok(None),
        described => Ok(Some((arn, text(&described?["PermissionSet"], "Name")?))),
    }
}

//! Attributes and indexes. A test keeps `template.yaml` equal to what is here.

/// The newest format that this release reads, and the one it writes.
pub const CURRENT_FORMAT: u64 = 4;
/// How many shards spread the index partitions that all appeals or grants would otherwise share. It is part of
/// the stored format.
pub const SHARDS: u8 = 8;

/// How many tombstone items mark a deleted resource. It is part of the stored format.
pub(in crate::store) const TOMBSTONES: u8 = 16;

pub(in crate::store) const PK: &str = "pk";
pub(in crate::store) const SK: &str = "sk";
pub(in crate::store) const TYPE: &str = "type";
pub(in crate::store) const FORMAT: &str = "format";
pub(in crate::store) const REVISION: &str = "revision";
pub(in crate::store) const WRITE_ID: &str = "write_id";
pub(in crate::store) const BODY: &str = "body";
pub(in crate::store) const TTL: &str = "ttl";
pub(in crate::store) const ROW: &str = "row";
pub(in crate::store) const ORDER: &str = "order";
/// The list indexes. Each name is both an index's and its partition key's.
pub(in crate::store) const LISTS: [&str; 6] =
    ["list1", "list2", "list3", "list4", "list5", "list6"];
pub(in crate::store) const DUE: &str = "due";
pub(in crate::store) const DUE_AT: &str = "due_at";

/// Creates the table for local runs. On AWS the template creates it.
#[cfg(feature = "cli")]
impl crate::store::Table {
    pub async fn create_if_missing(&self) -> crate::error::Result<()> {
        use crate::error::{Error, chain};

        match self.definition().map_err(Error::internal)?.send().await {
            Ok(_) => {}
            Err(error)
                if error
                    .as_service_error()
                    .is_some_and(|error| error.is_resource_in_use_exception()) =>
            {
                return Ok(());
            }
            Err(error) => return Err(Error::unavailable("the table", chain(&error))),
        }
        let expiry = aws_sdk_dynamodb::types::TimeToLiveSpecification::builder()
            .attribute_name(TTL)
            .enabled(true);
        let expiry = expiry.build().map_err(Error::internal)?;
        let call = self
            .client
            .update_time_to_live()
            .table_name(&self.name)
            .time_to_live_specification(expiry);
        call.send()
            .await
            .map(drop)
            .map_err(|error| Error::unavailable("the table", chain(&error)))
    }

    fn definition(
        &self,
    ) -> Result<
        aws_sdk_dynamodb::operation::create_table::builders::CreateTableFluentBuilder,
        aws_sdk_dynamodb::error::BuildError,
    > {
        use aws_sdk_dynamodb::types::{
            AttributeDefinition, BillingMode, GlobalSecondaryIndex, KeySchemaElement, KeyType,
            Projection, ProjectionType, ScalarAttributeType, StreamSpecification, StreamViewType,
        };

        let keys = |partition: &str, sort: &str| {
            let key = |(name, kind)| {
                KeySchemaElement::builder()
                    .attribute_name(name)
                    .key_type(kind)
                    .build()
            };
            [(partition, KeyType::Hash), (sort, KeyType::Range)]
                .into_iter()
                .map(key)
                .collect::<Result<_, _>>()
                .map(Some)
        };
        let stream = StreamSpecification::builder()
            .stream_enabled(true)
            .stream_view_type(StreamViewType::NewAndOldImages);
        let mut table = self
            .client
            .create_table()
            .table_name(&self.name)
            .set_key_schema(keys(PK, SK)?);
        table = table
            .billing_mode(BillingMode::PayPerRequest)
            .stream_specification(stream.build()?);
        for name in [PK, SK, ORDER, DUE, DUE_AT].into_iter().chain(LISTS) {
            let attribute = AttributeDefinition::builder()
                .attribute_name(name)
                .attribute_type(ScalarAttributeType::S);
            table = table.attribute_definitions(attribute.build()?);
        }
        let rows = Projection::builder().projection_type(ProjectionType::Include);
        let rows = rows
            .non_key_attributes(ROW)
            .non_key_attributes(FORMAT)
            .build();
        let only_keys = Projection::builder()
            .projection_type(ProjectionType::KeysOnly)
            .build();
        let lists = LISTS.into_iter().map(|list| (list, ORDER, rows.clone()));
        for (name, sort, projection) in lists.chain([(DUE, DUE_AT, only_keys)]) {
            let index = GlobalSecondaryIndex::builder()
                .index_name(name)
                .set_key_schema(keys(name, sort)?);
            table = table.global_secondary_indexes(index.projection(projection).build()?);
        }
        Ok(table)
    }
}
